package logbook

import (
	"cmp"
	"encoding/json"
	"iter"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

// segments is how many files a journal is cut into. It drops the oldest to begin a new one.
const segments = 8

// record is a line of a journal.
type record interface {
	line() (id string)
}

// position is an id, taken apart. The origin is a random name of the journal that first had
// the record. The stamp is the time in microseconds, or else one more than any that the journal
// had seen: so it puts effects after their causes, and is not given again after a tail is lost.
type position struct {
	stamp  uint64
	origin string
}

func (p position) String() string { return strconv.FormatUint(p.stamp, 36) + "-" + p.origin }

// positionOf gives a malformed id the stamp zero, which is never news.
func positionOf(id string) position {
	digits, origin, _ := strings.Cut(id, "-")
	stamp, err := strconv.ParseUint(digits, 36, 63)
	if err != nil {
		return position{}
	}
	return position{stamp, origin}
}

// compareIDs is the order in which every node lists records.
func compareIDs(a, b string) int {
	p, q := positionOf(a), positionOf(b)
	return cmp.Or(cmp.Compare(p.stamp, q.stamp), cmp.Compare(p.origin, q.origin))
}

// marks holds the last stamp of each origin. A journal gets each origin's records in order,
// so its marks tell all that it has, or has had.
type marks map[string]uint64

func (m marks) lacks(p position) bool { return p.stamp > m[p.origin] }

func (m marks) note(p position) {
	if m.lacks(p) {
		m[p.origin] = p.stamp
	}
}

type entry[R record] struct {
	position
	size   int
	record R
}

// journal is a bounded list of records, all in memory, with files behind it.
type journal[R record] struct {
	dir, name    string
	segmentBytes int
	origin       string

	storing sync.Mutex // held across I/O, and taken before mu

	mu       sync.Mutex
	segments []*segment[R]
	dropped  []int // segments whose files are yet to be removed
	marks    marks
	news     chan struct{}
}

// add appends a record of this node's own.
func (j *journal[R]) add(now time.Time, with func(id string) R) R {
	j.mu.Lock()
	defer j.mu.Unlock()
	p := position{uint64(max(now.UnixMicro(), 1)), j.origin}
	for _, stamp := range j.marks {
		p.stamp = max(p.stamp, stamp+1)
	}
	r := with(p.String())
	j.append(p, r)
	return r
}

// merge appends those of another journal's records that are new to this one, and counts them.
func (j *journal[R]) merge(records []R) (added int) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, r := range records {
		if p := positionOf(r.line()); j.marks.lacks(p) {
			j.append(p, r)
			added++
		}
	}
	return added
}

func (j *journal[R]) append(p position, r R) {
	line := lineOf(r)
	if n := len(j.segments); n == 0 || j.segments[n-1].size()+len(line) > j.segmentBytes {
		j.rotate()
	}
	s := j.segments[len(j.segments)-1]
	s.entries, s.pending = append(s.entries, entry[R]{p, len(line), r}), append(s.pending, line...)
	j.marks.note(p)
	close(j.news)
	j.news = make(chan struct{})
}

func lineOf(v any) []byte {
	line, _ := json.Marshal(v) // records and headers hold only texts, numbers and times
	return append(line, '\n')
}

func (j *journal[R]) rotate() {
	next := &segment[R]{number: 1, pending: lineOf(header{Origin: j.origin, Before: j.marks})}
	if n := len(j.segments); n > 0 {
		next.number = j.segments[n-1].number + 1
	}
	j.segments = append(j.segments, next)
	j.trim()
}

func (j *journal[R]) trim() {
	for len(j.segments) > segments {
		j.dropped = append(j.dropped, j.segments[0].number)
		j.segments[0], j.segments = nil, j.segments[1:]
	}
}

func (j *journal[R]) trimmed() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return len(j.segments) > 0 && j.segments[0].number > 1
}

func (j *journal[R]) has() marks {
	j.mu.Lock()
	defer j.mu.Unlock()
	return maps.Clone(j.marks)
}

// changed returns a channel that the next record closes.
func (j *journal[R]) changed() <-chan struct{} {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.news
}

// view returns the entries of each segment, and their marks. Reading them needs no lock, because they only grow.
func (j *journal[R]) view() (parts [][]entry[R], has marks) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, s := range j.segments {
		parts = append(parts, s.entries)
	}
	return parts, maps.Clone(j.marks)
}

// all returns the records that there are now, in the order of their arrival.
func (j *journal[R]) all() iter.Seq[*R] {
	parts, _ := j.view()
	return func(yield func(*R) bool) {
		for _, part := range parts {
			for i := range part {
				if !yield(&part[i].record) {
					return
				}
			}
		}
	}
}

// since returns the first records that the owner of some marks lacks, until they fill a number of bytes.
func (j *journal[R]) since(seen marks, bytes int) (records []R) {
	parts, has := j.view()
	for _, part := range unseenTail(parts, has, seen) {
		for i := range part {
			if e := &part[i]; seen.lacks(e.position) {
				records = append(records, e.record)
				if bytes -= e.size; bytes <= 0 {
					return records
				}
			}
		}
	}
	return records
}

// unseenTail cuts off a beginning that has all been seen. It looks from the end, since every
// command waits for it, and a node seldom lacks more than the last record.
func unseenTail[R record](parts [][]entry[R], has, seen marks) [][]entry[R] {
	ahead := maps.Clone(has)
	maps.DeleteFunc(ahead, func(origin string, stamp uint64) bool { return !seen.lacks(position{stamp, origin}) })
	for n, part := range slices.Backward(parts) {
		for i := len(part) - 1; i >= 0; i-- {
			if !seen.lacks(part[i].position) {
				delete(ahead, part[i].origin) // so were all its earlier ones
			}
			if len(ahead) == 0 {
				return append([][]entry[R]{part[i+1:]}, parts[n+1:]...)
			}
		}
	}
	return parts
}
