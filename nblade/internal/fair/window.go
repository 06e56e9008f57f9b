package fair

import (
	"slices"
	"time"
)

// Kind tells apart the calls that take different times in an idle cluster.
type Kind uint16

const (
	// Kinds is how many the callers have.
	Kinds     = 256
	probeKind = Kind(Kinds)

	// tolerance is how many times as long as nine in ten of the undisturbed ones a wait may be.
	tolerance = 2.5
	// A wait beyond that narrows a window, and any other widens it. The two cancel when one in 140 is that long.
	narrowing = 0.7
	widening  = 1.0025
	// peakFades is what each sample leaves of the most that was under way.
	peakFades = 0.998
	// A window that has had no sample for staleReviews grows by staleWidening in each further review.
	staleReviews  = 10
	staleWidening = 1.2
	// maxWindow, for each processor, is about what a client's budgets let it have under way.
	maxWindow = 512
)

// standard is the last waits of one kind that no flood has disturbed.
type standard struct {
	waits     [64]time.Duration
	count     int
	tolerated time.Duration
}

func (s *standard) isKnown() bool { return s.count > 0 }

func (s *standard) learn(took time.Duration) {
	s.waits[s.count%len(s.waits)], s.count, s.tolerated = took, s.count+1, 0
}

func (s *standard) tolerates(took time.Duration) bool {
	if s.tolerated == 0 {
		sorted := slices.Sorted(slices.Values(s.waits[:min(s.count, len(s.waits))]))
		s.tolerated = time.Duration(tolerance * float64(sorted[len(sorted)*9/10]))
	}
	return took <= s.tolerated
}

// window is the weight that the heavy clients may have under way together.
type window struct {
	size, least, most float64
	unsampled         int // reviews
}

func newWindow(processors int) window {
	most := float64(maxWindow * processors)
	return window{size: most, least: float64(max(processors/2, 1)), most: most}
}

func (w *window) widen() { w.size, w.unsampled = min(w.size*widening, w.most), 0 }

// narrow starts from what is in use, if that is less than the window.
func (w *window) narrow(used float64) {
	w.size, w.unsampled = max(min(w.size, max(used, w.size/16))*narrowing, w.least), 0
}

func (w *window) age() {
	if w.unsampled++; w.unsampled > staleReviews {
		w.size = min(w.size*staleWidening, w.most)
	}
}
