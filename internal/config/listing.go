package config

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/mcpgw/mcpgw/internal/secret"
)

// IconPath is where the icons that the config holds are served, each under the digest of its bytes.
const IconPath = "/console/icons/"

const (
	maxTitle, maxIconURL = 100, 255 // as in the MCP Registry
	maxDescription       = 2000
	maxIconBytes         = 256 << 10
)

// Listing is how a server is shown to people. Changing it disturbs no session or process.
type Listing struct {
	Title       string `json:"title"`       // the server's name for people
	Description string `json:"description"` // what the server is for
	Icon        string `json:"icon"`        // an https URL, a data URI, or a PNG, JPEG, WebP or SVG file

	Image *Image `json:"-"` // unless Icon is empty or a URL
}

// Image is an icon that the gateway serves itself.
type Image struct {
	Type, Digest string
	Data         []byte
}

// SortedServers returns the servers in the order of their names in the file.
func (c *Config) SortedServers() []*Server {
	return slices.SortedFunc(maps.Values(c.Servers), func(a, b *Server) int { return cmp.Compare(a.Slug, b.Slug) })
}

// Name returns what people call the server.
func (s *Server) Name() string { return cmp.Or(s.Title, s.Slug) }

// IconURL returns the icon's own URL, or its path at the gateway. It is empty if there is no icon.
func (s *Listing) IconURL() string {
	if s.Image != nil {
		return IconPath + s.Image.Digest
	}
	return s.Icon
}

func (l *loader) checkListing(path string, s *Listing) {
	s.Title, s.Description = strings.Join(strings.Fields(s.Title), " "), strings.TrimSpace(s.Description)
	if utf8.RuneCountInString(s.Title) > maxTitle {
		l.errorf(path+"/title", "title is longer than %d characters", maxTitle)
	}
	if utf8.RuneCountInString(s.Description) > maxDescription {
		l.errorf(path+"/description", "description is longer than %d characters", maxDescription)
	}
	if err := l.loadIcon(s); err != nil {
		l.errorf(path+"/icon", "icon must be an https URL, a data URI, or a PNG, JPEG, WebP or SVG file: %v", err)
	}
}

func (l *loader) loadIcon(s *Listing) (err error) {
	var data []byte
	u, parseErr := url.Parse(s.Icon)
	switch {
	case s.Icon == "":
		return nil
	case strings.HasPrefix(s.Icon, "data:"):
		data, err = decodeDataURI(s.Icon)
	case parseErr == nil && u.Scheme == "https":
		if s.Icon = u.String(); u.Hostname() == "" || strings.ContainsAny(u.Host, ";,'*") || u.User != nil || len(s.Icon) > maxIconURL {
			return fmt.Errorf("the URL needs a host, no password, and at most %d characters", maxIconURL)
		}
		return nil
	case parseErr == nil && len(u.Scheme) > 1: // one letter is a drive
		return fmt.Errorf("it starts with %s", u.Scheme+":")
	default:
		var name string
		if name, err = l.watched(s.Icon); err == nil {
			data, err = readIcon(name)
		}
	}
	if err == nil {
		s.Image, err = newImage(data)
	}
	return err
}

func decodeDataURI(uri string) ([]byte, error) {
	kind, content, _ := strings.Cut(uri, ",")
	if strings.HasSuffix(kind, ";base64") {
		return base64.StdEncoding.DecodeString(strings.Join(strings.Fields(content), ""))
	}
	if text, err := url.PathUnescape(content); err == nil {
		content = text
	}
	return []byte(content), nil
}

var errLargeIcon = fmt.Errorf("it is larger than %d KiB", maxIconBytes>>10)

func readIcon(name string) ([]byte, error) {
	switch info, err := os.Stat(name); {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, errors.New(name + " is not a file")
	case info.Size() > maxIconBytes:
		return nil, errLargeIcon
	}
	return os.ReadFile(name)
}

// newImage tells the type from the bytes, so that a file which is no image is never published by mistake.
func newImage(data []byte) (*Image, error) {
	kind := http.DetectContentType(data)
	text := bytes.TrimLeft(data, "\uFEFF \t\r\n")
	switch {
	case len(data) > maxIconBytes:
		return nil, errLargeIcon
	case bytes.HasPrefix(text, []byte("<")) && bytes.Contains(text, []byte("<svg")):
		kind = "image/svg+xml"
	case !slices.Contains([]string{"image/png", "image/jpeg", "image/webp"}, kind):
		return nil, errors.New("its content is none of those images")
	}
	return &Image{Type: kind, Digest: secret.Hash(string(data))[:32], Data: data}, nil
}
