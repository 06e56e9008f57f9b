package dblade

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"

	"github.com/sheafnas/sheaf/cf"
)

// operation is a change, with what the model says of it.
type operation struct {
	change  cf.Change
	request cf.RequestID
	refusal error  // nil if it should succeed
	apply   func() // makes the model follow
	created *node
}

// client changes one subtree at random, and keeps the model of it.
type client struct {
	rig      *rig
	rng      *rand.Rand
	call     cf.Call
	root     *node
	doubtful *operation // sent, and not answered
	mayFill  bool       // the aggregate is small enough to run out of space
	filled   int
}

func newClient(r *rig, id cf.MemberID, n byte) (*client, error) {
	c := &client{rig: r, rng: rand.New(rand.NewPCG(r.rng.Uint64(), 0)), root: newNode(cf.Directory, 0o755)}
	c.call = cf.Call{Member: id, Request: cf.RequestID{Client: [16]byte{n + 1}}}
	var res cf.Outcome
	err := r.Change(&c.call, creation(cf.Root, fmt.Sprint("client", n), cf.Directory, 0o755), &res)
	c.root.id = res.File.After.ID
	return c, err
}

// step makes one change, of at most maxWrite bytes, and one read. Once the power
// is cut it returns nil, and leaves the change doubtful.
func (c *client) step(maxWrite int) error {
	op := c.plan(maxWrite)
	c.call.Request.Sequence++
	op.request, c.doubtful = c.call.Request, op
	if err := c.send(false); err != nil || c.doubtful != nil {
		return err
	}
	if _, _, file := c.pick(cf.Regular); file != nil {
		err := file.compareRange(c.rig.Blade, &c.call, file.id, c.offsetIn(file), 1+c.rng.Uint64N(40*kib))
		if !c.rig.disk.Off() {
			return err
		}
	}
	return nil
}

func (c *client) send(applied bool) error {
	op, call := c.doubtful, c.call
	call.Request = op.request
	var res cf.Outcome
	err := c.rig.Change(&call, op.change, &res)
	if _, answered := errors.AsType[cf.Status](err); err != nil && !answered && c.rig.disk.Off() {
		return nil
	}
	c.doubtful = nil
	switch {
	case c.mayFill && !applied && errors.Is(err, cf.ErrNoSpace):
		if _, frees := op.change.(*cf.Remove); frees {
			return errors.New("a full aggregate refused a delete")
		}
		c.filled++
	case !errors.Is(err, op.refusal):
		return fmt.Errorf("%T: got %w, want %w", op.change, err, op.refusal)
	case err == nil:
		if !applied {
			op.apply()
		}
		if op.created != nil {
			op.created.id = res.File.After.ID
		}
	}
	return nil
}

func (c *client) compare() error {
	var attr cf.Attr
	if err := c.rig.GetAttr(&c.call, c.root.id, &attr); err != nil {
		return err
	}
	return c.root.compare(c.rig.Blade, &c.call, &attr)
}

// recover checks that the member holds all that it acknowledged, and the doubtful
// change wholly or not at all. It then sends that again, as a real client would.
func (c *client) recover() error {
	without := c.compare()
	if c.doubtful == nil || without != nil && c.doubtful.refusal != nil {
		return without
	}
	if without != nil {
		c.doubtful.apply()
		if with := c.compare(); with != nil {
			return fmt.Errorf("without the last %T: %w; with it: %w", c.doubtful.change, without, with)
		}
	}
	return c.send(without != nil)
}

func (c *client) pickDir() *node {
	dir := c.root
	for c.rng.IntN(3) > 0 {
		var below []*node
		for _, name := range dir.names() {
			if dir.children[name].kind == cf.Directory {
				below = append(below, dir.children[name])
			}
		}
		if len(below) > 0 {
			dir = below[c.rng.IntN(len(below))]
		}
	}
	return dir
}

// pick returns a name of a kind, or of any if kind is zero. It may fail to find one.
func (c *client) pick(kind cf.FileType) (dir *node, name string, n *node) {
	for range 4 {
		dir = c.pickDir()
		if names := dir.names(); len(names) > 0 {
			name = names[c.rng.IntN(len(names))]
			if n = dir.children[name]; kind == 0 || n.kind == kind {
				return dir, name, n
			}
		}
	}
	return dir, c.anyName(), nil
}

// anyName repeats itself often, and is long often enough to split directories.
func (c *client) anyName() string {
	n := c.rng.IntN(60)
	return fmt.Sprint(n, strings.Repeat("x", n%2*250))
}

func (c *client) offsetIn(file *node) uint64 {
	offset := []uint64{0, file.size, c.rng.Uint64N(300), c.rng.Uint64N(file.size + 1), c.rng.Uint64N(mib), c.rng.Uint64N(mib)}[c.rng.IntN(6)]
	if c.rng.IntN(40) == 0 {
		offset = c.rng.Uint64N(1 << (20 + c.rng.IntN(42)))
	}
	if c.rng.IntN(2) == 0 {
		offset &^= pageSize - 1
	}
	return offset
}

func (c *client) plan(maxWrite int) *operation {
	_, _, file := c.pick(cf.Regular)
	switch n := c.rng.IntN(100); {
	case n < 22 || file == nil:
		return c.planCreate()
	case n < 32:
		return c.planXattr(maxWrite)
	case n < 65:
		length := 1 + c.rng.IntN([]int{150, 5000, 5000, min(maxWrite, 70*kib), min(maxWrite, 70*kib), maxWrite}[c.rng.IntN(6)])
		offset, data := c.offsetIn(file), noise(c.rng.Uint64(), length)
		return &operation{change: &cf.Write{File: file.id, Offset: offset, Data: data}, apply: func() { file.write(offset, data) }}
	case n < 74:
		attr := cf.NewAttr{Fields: cf.SetSize | cf.SetMode, Size: c.offsetIn(file), Mode: cf.Mode(c.rng.IntN(0o1000))}
		return &operation{change: &cf.SetAttr{File: file.id, Attr: attr}, apply: func() { file.truncate(attr.Size); file.mode = attr.Mode }}
	case n < 78:
		dir, name := c.pickDir(), c.anyName()
		op := &operation{change: &cf.Link{File: file.id, Dir: dir.id, Name: []byte(name)}, apply: func() { dir.children[name] = file; file.links++ }}
		if dir.children[name] != nil {
			op.refusal = cf.ErrExists
		}
		return op
	case n < 90:
		return c.planRemove()
	default:
		return c.planRename()
	}
}

func (c *client) planCreate() *operation {
	dir, name := c.pickDir(), c.anyName()
	n := newNode([]cf.FileType{cf.Regular, cf.Regular, cf.Regular, cf.Regular, cf.Directory, cf.Symlink}[c.rng.IntN(6)], 0o777)
	change := creation(dir.id, name, n.kind, n.mode)
	if n.parent = dir; n.kind == cf.Symlink {
		change.Target = []byte(strings.Repeat(name, 1+c.rng.IntN(4)))
		n.write(0, change.Target)
	}
	op := &operation{change: change, created: n, apply: func() { dir.children[name] = n }}
	if dir.children[name] != nil {
		op.refusal = cf.ErrExists
	}
	return op
}

func (c *client) planRemove() *operation {
	dir, name, _ := c.pick(0)
	victim, change := dir.children[name], removal(dir.id, name)
	if victim == nil {
		return &operation{change: change, refusal: cf.ErrNotFound}
	}
	change.Directory = (victim.kind == cf.Directory) != (c.rng.IntN(10) == 0)
	return &operation{change: change, refusal: victim.refusal(change.Directory), apply: func() { delete(dir.children, name); victim.links-- }}
}

func (c *client) planRename() *operation {
	dir, name, _ := c.pick(0)
	toDir, toName, _ := c.pick(0)
	if c.rng.IntN(2) == 0 {
		toName = c.anyName()
	}
	moved, victim := dir.children[name], toDir.children[toName]
	op := &operation{change: &cf.Rename{Dir: dir.id, Name: []byte(name), ToDir: toDir.id, ToName: []byte(toName)}}
	switch {
	case moved == nil:
		op.refusal = cf.ErrNotFound
	case moved == victim:
	case toDir.within(moved):
		op.refusal = cf.ErrInvalid
	case victim != nil:
		op.refusal = victim.refusal(moved.kind == cf.Directory)
	}
	op.apply = func() {
		if moved == victim {
			return
		}
		if victim != nil {
			victim.links--
		}
		delete(dir.children, name)
		toDir.children[toName], moved.parent = moved, toDir
	}
	return op
}
