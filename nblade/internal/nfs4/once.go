package nfs4

import (
	"slices"

	"github.com/sheafnas/sheaf/nblade/internal/routing"
)

// verdict is what an operation on state has said, and has left as the current handle.
type verdict struct {
	err     error
	result  [max(openSize, deniedSize)]byte
	length  int
	file    routing.File
	stateid stateid
}

func (c *compound) keep(a *verdict, err error) {
	a.err, a.length, a.file, a.stateid = err, copy(a.result[:], c.result()), c.current.file, c.current.stateid
}

func (c *compound) repeat(a *verdict) error {
	c.out.Fixed(a.result[:a.length])
	if c.keepResult = a.length > 0; a.err == nil && a.file != (routing.File{}) {
		c.current.set(a.file, nil)
		c.current.stateid = a.stateid
	}
	return a.err
}

// doneOperation has changed state within a session.
type doneOperation struct {
	index, unread int
	verdict
}

// maxDone bounds the operations of one COMPOUND that once remembers. Any others run again.
const maxDone = 4

// once keeps an operation from running again when a later one gets its COMPOUND dropped, and the client retransmits.
func once(serve func(*compound) error) func(*compound) error {
	return func(c *compound) error {
		if i := slices.IndexFunc(c.done, func(d doneOperation) bool { return d.index == c.index }); i >= 0 {
			c.args.Fixed(len(c.args.Rest()) - c.done[i].unread)
			return c.repeat(&c.done[i].verdict)
		}
		err := serve(c)
		if err == nil && c.slot != nil && c.index < c.count-1 && len(c.done) < maxDone {
			c.done = append(c.done, doneOperation{index: c.index, unread: len(c.args.Rest())})
			c.keep(&c.done[len(c.done)-1].verdict, nil)
		}
		return err
	}
}
