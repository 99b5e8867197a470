package webhook

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/egress"
)

// failure is why an attempt failed. Its cause quotes neither the URL nor the reply, which may repeat it.
type failure struct {
	cause      string
	final      bool // another attempt would fare no better
	retryAfter time.Duration
}

// post makes one attempt. It uses the transport alone, so no redirect is followed.
func post(ctx context.Context, transport http.RoundTripper, hook *config.Webhook, e *audit.Event) *failure {
	ctx, cancel := context.WithTimeout(ctx, egress.Timeout)
	defer cancel()
	r, err := signedRequest(ctx, hook, e)
	if err != nil {
		return &failure{cause: "the request could not be made", final: true}
	}
	resp, err := transport.RoundTrip(r)
	if err != nil {
		return &failure{cause: causeOf(err)}
	}
	defer resp.Body.Close()
	_, _ = io.CopyN(io.Discard, resp.Body, 4096) // so that the connection is kept
	switch status := resp.StatusCode; status / 100 {
	case 2:
		return nil
	case 3:
		return &failure{cause: fmt.Sprintf("status %d, a redirect, which is not followed; correct its url", status), final: true}
	default:
		wait, _ := time.ParseDuration(resp.Header.Get("Retry-After") + "s")
		passing := status >= 500 || status == http.StatusRequestTimeout || status == http.StatusTooManyRequests
		return &failure{cause: fmt.Sprintf("status %d", status), final: !passing, retryAfter: wait}
	}
}

func signedRequest(ctx context.Context, hook *config.Webhook, e *audit.Event) (*http.Request, error) {
	body, err := encode(e)
	if err != nil {
		return nil, err
	}
	signer, err := standardwebhooks.NewWebhookRaw(hook.Key)
	if err != nil {
		return nil, err
	}
	now := time.Now()
	signature, err := signer.Sign(e.ID, now, body)
	if err != nil {
		return nil, err
	}
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, hook.URL, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	r.Header.Set("Content-Type", "application/json")
	r.Header.Set("User-Agent", "mcpgw")
	r.Header.Set(standardwebhooks.HeaderWebhookID, e.ID)
	r.Header.Set(standardwebhooks.HeaderWebhookTimestamp, strconv.FormatInt(now.Unix(), 10))
	r.Header.Set(standardwebhooks.HeaderWebhookSignature, signature)
	return r, nil
}

func causeOf(err error) string {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Error()
	} else if certificate, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return certificate.Error()
	} else if egress.IsTimeout(err) {
		return "there was no answer in time"
	} else if errors.Is(err, context.Canceled) {
		return "the webhook was removed, or the gateway is stopping"
	}
	return "the connection was closed, or the reply is not HTTP"
}
