package fair

import "time"

// Kind tells apart the calls that take different times on an idle node.
type Kind uint16

const (
	// Kinds is how many the callers have.
	Kinds     = 256
	probeKind = Kind(Kinds)

	// maxWindow is more than a client's budgets let it have under way.
	maxWindow = 1024
	// A wait that is tolerance times the usual shrinks the window, and any other makes
	// it grow. The two factors cancel when one wait in two hundred is that long.
	tolerance = 3
	shrink    = 0.7
	grow      = 1.0018
	// learn is the step by which the usual wait follows the median.
	learn = 1.05
)

// window is the weight that the heavy clients may have under way together.
type window struct {
	size, floor float64
	// usual is the median wait when the heavy clients can be asked for no more, or zero if unknown.
	usual [Kinds + 1]float64
}

func newWindow(processors int) window {
	floor := float64(max(processors/2, 1))
	return window{size: floor, floor: floor}
}

func (w *window) allowance(heavy int) int64 { return max(int64(w.size)/int64(heavy), 1) }

func (w *window) observe(kind Kind, took time.Duration, heavy int, underWay func() int) {
	wait, usual := float64(max(took, time.Microsecond)), &w.usual[kind]
	floor := max(w.floor, float64(heavy))
	switch {
	case *usual == 0:
		*usual, w.size = wait, floor // only there can it be learned
	case wait < *usual:
		*usual /= learn
	case w.size < 2*floor:
		*usual *= learn
	case wait < *usual*tolerance/2:
		*usual *= learn // or it would sink to the shortest wait
	}
	if wait > *usual*tolerance {
		w.size = max(min(w.size, float64(underWay()))*shrink, floor)
	} else {
		w.size = min(max(w.size, floor)*grow, maxWindow*floor)
	}
}
