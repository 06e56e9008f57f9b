//go:build race

package cache

// The race detector sees only the Go heap, so under it the cache lives there.
// Go aligns allocations this large to a page.
type memory struct{ err error }

func reserve[T any](_ *memory, n int) []T { return make([]T, n) }

func (*memory) release() {}
