package mixed

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
)

const (
	smallSize   = 4 << 10
	stripedSize = 4 * StripeWidth

	// What a client starts with. A deck cannot use up the names or the empty directories.
	ownDirs     = 16
	ownFiles    = 256
	sharedFiles = 24
	emptyDirs   = 8
)

// file has the same byte throughout.
type file[H any] struct {
	handle H
	size   uint64
	fill   byte
}

type name[H any] struct {
	dir  H
	text string
	file *file[H] // nil for a directory
}

// place is a client's own directories, or its part in the shared one.
type place[H any] struct {
	dirs          []H
	files, empty  []name[H]
	listed        H // the directory of the listing under way
	listingCookie uint64
}

type client[H any] struct {
	load        *Load[H]
	mount       Mount[H]
	number      int
	random      *rand.Rand
	named       int
	own, shared place[H]
	residents   []name[H] // never change once all have moved in
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

func take[T any](random *rand.Rand, from *[]T) T {
	all := *from
	i, last := random.IntN(len(all)), len(all)-1
	all[i], all[last], *from = all[last], all[i], all[:last]
	return all[last]
}

func (c *client[H]) newName(p *place[H], f *file[H]) name[H] {
	c.named++
	return name[H]{pick(c.random, p.dirs), fmt.Sprintf("c%d-%d", c.number, c.named), f}
}

// moveIn replaces the client's first files in the shared directory, and makes its own directories.
func (c *client[H]) moveIn(first int) error {
	old := c.shared.files
	c.shared.files = nil
	if err := c.repeat(Card{Create, true}, c.load.cluster.Residents); err != nil {
		return err
	}
	c.residents, c.shared.files = c.shared.files, old
	if err := c.repeat(Card{Remove, true}, first); err != nil {
		return err
	}
	top, err := c.mount.Mkdir(c.mount.Root(), fmt.Sprint("client", c.number))
	for i := 0; i < ownDirs && err == nil; i++ {
		var dir H
		dir, err = c.mount.Mkdir(top, fmt.Sprint("dir", i))
		c.own.dirs = append(c.own.dirs, dir)
	}
	for _, stock := range []struct {
		card  Card
		count int
	}{{Card{Create, false}, ownFiles}, {Card{Create, true}, sharedFiles}, {Card{Mkdir, false}, emptyDirs}, {Card{Mkdir, true}, emptyDirs}} {
		if err == nil {
			err = c.repeat(stock.card, stock.count)
		}
	}
	return err
}

func (c *client[H]) repeat(card Card, count int) error {
	return c.play(slices.Repeat([]Card{card}, count))
}

func (c *client[H]) play(cards []Card) error {
	for _, i := range c.random.Perm(len(cards)) {
		if err := c.do(cards[i]); err != nil {
			return fmt.Errorf("%+v: %w", cards[i], err)
		}
	}
	return nil
}

func (c *client[H]) do(card Card) (err error) {
	p := &c.own
	if card.Shared {
		p = &c.shared
	}
	switch card.Kind {
	case GetAttr, Lookup:
		return c.look(card, p)
	case Read:
		return c.read(pick(c.random, p.files).file)
	case SmallWrite:
		return c.write(pick(c.random, p.files).file, smallSize)
	case StripedWrite:
		return c.write(pick(c.random, p.files).file, stripedSize)
	case Truncate:
		f := slices.MaxFunc(p.files, func(a, b name[H]) int { return int(a.file.size) - int(b.file.size) }).file
		f.size = min(f.size, smallSize)
		return c.mount.Truncate(f.handle, f.size)
	case ReadDir:
		if p.listingCookie == 0 {
			p.listed = pick(c.random, p.dirs)
		}
		if card.Shared { // a client that lists it all is on any page as often as on the first
			p.listingCookie = c.random.Uint64N(1 << 63)
		}
		p.listingCookie, err = c.mount.List(p.listed, p.listingCookie)
	case GetAttrOfDir:
		if err = c.changeNames(Create, p); err == nil {
			_, err = c.mount.Size(p.files[len(p.files)-1].dir)
		}
	case FSStat:
		return c.mount.Usage()
	default:
		return c.changeNames(card.Kind, p)
	}
	return err
}

func (c *client[H]) look(card Card, p *place[H]) (err error) {
	n := pick(c.random, p.files)
	if card.Shared {
		n = pick(c.random, pick(c.random, c.load.clients).residents)
	}
	var size uint64
	if card.Kind == GetAttr {
		size, err = c.mount.Size(n.file.handle)
	} else {
		size, err = c.mount.Lookup(n.dir, n.text)
	}
	if err == nil && size != n.file.size {
		err = fmt.Errorf("%s has %d bytes, and should have %d", n.text, size, n.file.size)
	}
	return err
}

func (c *client[H]) read(f *file[H]) error {
	offset := c.random.Uint64N(max(f.size/StripeWidth, 1)) * StripeWidth
	data, err := c.mount.Read(f.handle, offset, smallSize)
	if want := bytes.Repeat([]byte{f.fill}, int(min(f.size, smallSize))); err == nil && !bytes.Equal(data, want) {
		err = fmt.Errorf("wrong data at offset %d of %d", offset, f.size)
	}
	return err
}

func (c *client[H]) write(f *file[H], size int) error {
	f.size = max(f.size, uint64(size))
	return c.mount.Write(f.handle, bytes.Repeat([]byte{f.fill}, size))
}

func (c *client[H]) changeNames(kind Kind, p *place[H]) (err error) {
	switch kind {
	case Create:
		n := c.newName(p, &file[H]{fill: byte(1 + c.random.IntN(255))})
		n.file.handle, err = c.mount.Create(n.dir, n.text)
		p.files = append(p.files, n)
	case Link:
		n := c.newName(p, pick(c.random, p.files).file)
		p.files, err = append(p.files, n), c.mount.Link(n.file.handle, n.dir, n.text)
	case Rename:
		from := take(c.random, &p.files)
		to := c.newName(p, from.file)
		if c.random.IntN(2) == 0 {
			to.dir = from.dir
		}
		p.files, err = append(p.files, to), c.mount.Rename(from.dir, from.text, to.dir, to.text)
	case Remove:
		n := take(c.random, &p.files)
		err = c.mount.Remove(n.dir, n.text)
	case Mkdir:
		n := c.newName(p, nil)
		_, err = c.mount.Mkdir(n.dir, n.text)
		p.empty = append(p.empty, n)
	case Rmdir:
		n := take(c.random, &p.empty)
		err = c.mount.Rmdir(n.dir, n.text)
	default:
		err = fmt.Errorf("no such operation: %q", kind)
	}
	return err
}
