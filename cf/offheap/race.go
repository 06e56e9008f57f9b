//go:build race

package offheap

// Memory is in the Go heap under the race detector, which sees nothing else.
type Memory struct{ Err error }

// Reserve returns n zeroed values. Go aligns large allocations to a page.
func Reserve[T any](_ *Memory, n int) []T { return make([]T, n) }

// Release leaves the memory to the garbage collector.
func (*Memory) Release() {}
