package tree

import (
	"fmt"
	"slices"
	"sync"
)

// Recorder makes requests and notes what they show. It is safe for concurrent use,
// and holds no lock while it waits, so the simulator can run it.
type Recorder struct {
	// Noted, unless nil, sees each operation as it ends.
	Noted func(Op)

	clock func() int64

	mu      sync.Mutex
	ops     []Op
	last    File
	handles map[File]Handle
	guess   guess
}

// NewRecorder starts the history of an empty root.
func NewRecorder(root Handle, clock func() int64) *Recorder {
	return &Recorder{clock: clock, last: ballastFile, handles: map[File]Handle{Root: root}}
}

// History returns all operations that have ended.
func (r *Recorder) History() []Op {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.ops)
}

// Handle returns that of a file that an answer has shown.
func (r *Recorder) Handle(f File) Handle {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.handles[f]
}

// Note adds a Snapshot or a Restore.
func (r *Recorder) Note(op Op) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.note(op)
}

func (r *Recorder) note(op Op) {
	r.ops = append(r.ops, op)
	if r.guess.follow(&op); r.Noted != nil {
		r.Noted(op)
	}
}

// Perform carries out an operation, and returns it with its results. It numbers a new file.
func (r *Recorder) Perform(m Mount, op Op) (Op, Answer, error) {
	r.mu.Lock()
	request := Request{
		Kind: op.Kind, Dir: r.handles[op.Dir], ToDir: r.handles[op.ToDir], File: r.handles[op.File],
		Name: op.Name, To: op.To, Mode: op.Mode, Stranger: op.Stranger,
	}
	switch op.Kind {
	case Mkdir, Create:
		r.last++
		op.File, request.Owner = r.last, uint32(r.last-1)
	case Load:
		request.Kind, request.Owner = Create, uint32(ballastFile-1)
	case Unload:
		request.Kind = Remove
	default:
	}
	r.mu.Unlock()

	op.Call = r.clock()
	answer, err := m.Do(request)
	op.Return, op.Outcome = r.clock(), answer.Outcome

	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil {
		err = r.interpret(&op, answer)
	}
	if err != nil {
		return op, answer, fmt.Errorf("%v: %w", op, err)
	}
	r.note(op)
	return op, answer, nil
}

// interpret turns an answer into facts.
func (r *Recorder) interpret(op *Op, answer Answer) error {
	attrs := slices.Clone(answer.Attrs)
	for _, e := range answer.Entries {
		if isBallast(e.Name) {
			continue
		}
		if attrs = append(attrs, e.Attr); e.Name != "." {
			op.Facts = append(op.Facts, Fact{Dir: op.Dir, Name: e.Name, File: e.Attr.File})
		}
		if known, met := r.handles[e.Attr.File]; met && known != e.Handle {
			return fmt.Errorf("#%d has the handles %x and %x: it was made twice", e.Attr.File, known, e.Handle)
		} else if e.Attr.File != Some {
			r.handles[e.Attr.File] = e.Handle
			r.guess.meet(e.Attr)
		}
	}
	for _, a := range attrs {
		if a.File != Some && a.File != ballastFile && !slices.Contains(op.Facts, a.fact()) {
			op.Facts = append(op.Facts, a.fact())
		}
		if op.Kind == Chmod && a.File != Some && a.Links == 0 { // of a file that is kept in case it is open
			op.Outcome = Stale
		}
	}
	switch {
	case op.Kind.Changes():
	case op.Outcome == Stale:
		op.Facts = append(op.Facts, Fact{File: max(op.Dir, op.File)})
	case op.Outcome == NotFound && op.Kind == Lookup:
		op.Facts = append(op.Facts, Fact{Dir: op.Dir, Name: op.Name})
	case op.Outcome != Done:
		return fmt.Errorf("no %s ends so", op.Kind)
	case op.Kind == List:
		for _, name := range append([]string{".."}, Names...) {
			if !slices.ContainsFunc(answer.Entries, func(e Entry) bool { return e.Name == name }) {
				op.Facts = append(op.Facts, Fact{Dir: op.Dir, Name: name})
			}
		}
	}
	return eachOnce(answer.Entries)
}
