package sandbox

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// homesDir is the folder in data_dir that has a folder for each person, and in that one for each server.
const homesDir = "homes"

// Home is the folder that one person has at one server.
type Home string

// HomeOf returns the home of a person's id or, if that is empty, of a shared process.
func HomeOf(dataDir, person, server string) Home {
	return Home(filepath.Join(dataDir, homesDir, cmp.Or(person, "shared"), server))
}

// folders returns HOME and the temporary folder. A process may not write their parent, so it cannot put links in their place.
func (h Home) folders() []string {
	return []string{filepath.Join(string(h), "home"), filepath.Join(string(h), "tmp")}
}

// Env returns the variables that name the folders.
func (h Home) Env() []string {
	folders := h.folders()
	return []string{"HOME=" + folders[0], "TMPDIR=" + folders[1]}
}

// RemovePerson removes a person's home at every server.
func RemovePerson(dataDir, person string) error { return removeHomes(dataDir, person) }

// RemoveServer removes everyone's home at a server.
func RemoveServer(dataDir, server string) error { return removeHomes(dataDir, "*/"+server) }

func removeHomes(dataDir, pattern string) error {
	homes, err := os.OpenRoot(filepath.Join(dataDir, homesDir))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer func() { _ = homes.Close() }()
	folders, err := fs.Glob(homes.FS(), pattern)
	for _, folder := range folders {
		// Some caches have read-only folders. RemoveAll reports whatever this leaves in its way.
		_ = fs.WalkDir(homes.FS(), folder, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.IsDir() {
				_ = homes.Chmod(path, 0o700)
			}
			return nil
		})
		err = errors.Join(err, homes.RemoveAll(folder))
	}
	return err
}
