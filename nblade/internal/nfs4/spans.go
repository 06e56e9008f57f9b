package nfs4

import (
	"slices"
	"sort"

	"github.com/sheafnas/sheaf/cf"
)

// span is the bytes from first to last.
type span struct{ first, last uint64 }

var wholeFile = span{0, cf.ToTheEnd}

// spans is a set of bytes: spans in order, which neither overlap nor touch.
type spans []span

// within returns the indexes of the spans that overlap s.
func (set spans) within(s span) (from, to int) {
	from = sort.Search(len(set), func(i int) bool { return set[i].last >= s.first })
	to = sort.Search(len(set), func(i int) bool { return set[i].first > s.last })
	return from, to
}

func (set spans) overlaps(s span) bool {
	from, to := set.within(s)
	return from < to
}

// splitBy reports whether taking s away would leave one span more.
func (set spans) splitBy(s span) bool {
	from, to := set.within(s)
	return from < to && set[from].first < s.first && s.last < set[from].last
}

func (set spans) with(s span) spans {
	from, to := set.within(span{max(s.first, 1) - 1, min(s.last, cf.ToTheEnd-1) + 1})
	if from < to {
		s = span{min(s.first, set[from].first), max(s.last, set[to-1].last)}
	}
	return slices.Replace(set, from, to, s)
}

func (set spans) without(s span) spans {
	from, to := set.within(s)
	if from == to {
		return set
	}
	ends := make([]span, 0, 2)
	if set[from].first < s.first {
		ends = append(ends, span{set[from].first, s.first - 1})
	}
	if s.last < set[to-1].last {
		ends = append(ends, span{s.last + 1, set[to-1].last})
	}
	return slices.Replace(set, from, to, ends...)
}
