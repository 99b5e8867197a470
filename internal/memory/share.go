package memory

import "context"

// Small is the size up to which a message counts as a part of its request, of which there is a bounded number.
const Small = 32 << 10

// Share is one owner's way to a budget. The zero value has no bound.
type Share struct {
	budget *Budget
	owner  string
}

// For returns an owner's share.
func (b *Budget) For(owner string) Share { return Share{b, owner} }

type shareKey struct{}

// Attach returns a context in which messages count against the share.
func (s Share) Attach(ctx context.Context) context.Context {
	return context.WithValue(ctx, shareKey{}, s)
}

// ShareOf returns the share that is attached to ctx.
func ShareOf(ctx context.Context) Share {
	s, _ := ctx.Value(shareKey{}).(Share)
	return s
}

// take returns nil if so many bytes do not count.
func take(ctx context.Context, kind Kind, bytes int64) (*hold, error) {
	if bytes <= Small {
		return nil, nil
	}
	h := &hold{Share: ShareOf(ctx)}
	if h.budget == nil {
		return nil, nil
	}
	return h, h.grow(ctx, kind, bytes)
}

// Reserve counts bytes that are about to be used in another form than a message's, until release is called.
func Reserve(ctx context.Context, kind Kind, bytes int64) (release func(), err error) {
	h, err := take(ctx, kind, bytes)
	if h == nil || err != nil {
		return func() {}, err
	}
	h.settle(bytes)
	return h.release, nil
}

// Count is Reserve for bytes that are in use already, and so it does not wait.
func (s Share) Count(bytes int) (release func()) {
	if bytes <= Small || s.budget == nil {
		return func() {}
	}
	h := &hold{Share: s}
	h.settle(int64(bytes))
	return h.release
}

// Make returns an empty slice with room for a message, which counts for as long as any part of it is in use.
func Make(ctx context.Context, kind Kind, bytes int64) ([]byte, error) {
	h, err := take(ctx, kind, bytes)
	if err != nil {
		return nil, err
	}
	data := make([]byte, 0, bytes)
	if h != nil {
		h.follow(data, bytes)
	}
	return data, nil
}
