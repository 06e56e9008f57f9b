// Package mixed is the load by which scaling is measured, for real nodes and simulated ones.
//
// Every client does the same, whatever their number: it deals a shuffled deck of operations
// over its own directories and over one that all share. Only it changes its files, so it
// knows what every answer has to be, and fails on any other.
package mixed

import (
	"errors"
	"fmt"
	"math/rand/v2"
)

// StripeWidth is the one that the volume must have, for a striped write to take four stripes.
const StripeWidth = 64 << 10

// Mount is one client's way to the volume. H is a file handle.
type Mount[H any] interface {
	Root() H
	Size(file H) (uint64, error)
	Lookup(dir H, name string) (size uint64, err error)
	Read(file H, offset uint64, length int) ([]byte, error)
	Write(file H, data []byte) error
	Truncate(file H, size uint64) error
	Create(dir H, name string) (H, error)
	Mkdir(dir H, name string) (H, error)
	Remove(dir H, name string) error
	Rmdir(dir H, name string) error
	Rename(dir H, name string, toDir H, toName string) error
	Link(file, dir H, name string) error
	// List reads one page of ListBytes with attributes, and returns the cookie for the next or zero.
	List(dir H, cookie uint64) (next uint64, err error)
	Usage() error
}

// ListBytes is the size of a reply to READDIRPLUS, which holds about 50 names.
const ListBytes = 8 << 10

// Kind is a kind of operation.
type Kind string

// The kinds.
const (
	GetAttr      Kind = "getattr"
	Lookup       Kind = "lookup"
	Read         Kind = "read"
	SmallWrite   Kind = "small write"
	StripedWrite Kind = "striped write"
	Truncate     Kind = "truncate"
	Create       Kind = "create"
	Link         Kind = "link"
	Rename       Kind = "rename"
	Remove       Kind = "remove"
	Mkdir        Kind = "mkdir"
	Rmdir        Kind = "rmdir"
	ReadDir      Kind = "readdir"
	GetAttrOfDir Kind = "create, then getattr of the directory"
	FSStat       Kind = "fsstat"
)

// Mix gives the share of each kind in a hundred operations. As many names come as go.
// In this order each kind can also run alone.
var Mix = []struct {
	Kind  Kind
	Share int
}{
	{GetAttr, 27}, {Lookup, 22}, {Read, 14}, {SmallWrite, 8}, {StripedWrite, 2}, {Truncate, 1},
	{Create, 7}, {Link, 1}, {Rename, 3}, {Remove, 8}, {Mkdir, 2}, {Rmdir, 2}, {ReadDir, 3},
	{GetAttrOfDir, 0}, {FSStat, 0},
}

// Card is one operation of a deck.
type Card struct {
	Kind   Kind
	Shared bool // in the shared directory
}

// Deck returns the mix, with a quarter of each kind in the shared directory.
func Deck() (cards []Card) {
	for _, m := range Mix {
		for i := range 4 * m.Share {
			cards = append(cards, Card{m.Kind, i%4 == 0})
		}
	}
	return cards
}

// Cluster is what a load runs on.
type Cluster[H any] struct {
	Mounts []Mount[H] // one for each node
	// Together runs task for 0 up to n at the same time.
	Together func(n int, task func(int))
	// Settle waits until the work that operations leave behind is done.
	Settle func() error
	// Work returns that of each node since its start.
	Work func() ([]Work, error)
	// Splitting is a number of names that surely splits a directory.
	Splitting int
	// Residents is how many files each client leaves in the shared directory, for all to look at.
	Residents int
}

// Load is clients that are ready to be measured.
type Load[H any] struct {
	cluster Cluster[H]
	clients []*client[H]
}

func (l *Load[H]) each(do func(*client[H]) error) error {
	failures := make([]error, len(l.clients))
	l.cluster.Together(len(l.clients), func(i int) {
		if err := do(l.clients[i]); err != nil {
			failures[i] = fmt.Errorf("client %d: %w", i+1, err)
		}
	})
	return errors.Join(failures...)
}

// Prepare makes the files. The shared directory is one that has long been large: the files that
// made it split, and whose home is therefore its own, have since been replaced.
func Prepare[H any](c Cluster[H]) (*Load[H], error) {
	shared, err := c.Mounts[0].Mkdir(c.Mounts[0].Root(), "shared")
	if err != nil {
		return nil, err
	}
	l := &Load[H]{cluster: c}
	for i, m := range c.Mounts {
		l.clients = append(l.clients, &client[H]{mount: m, number: i, load: l, random: rand.New(rand.NewPCG(uint64(i), 0)), shared: place[H]{dirs: []H{shared}}})
	}
	first := c.Splitting/len(l.clients) + 1
	for _, step := range []func(*client[H]) error{
		func(cl *client[H]) error { return cl.repeat(Card{Create, true}, first) },
		func(cl *client[H]) error { return cl.moveIn(first) },
		func(cl *client[H]) error { return cl.play(Deck()) },
	} {
		if err := errors.Join(l.each(step), c.Settle()); err != nil {
			return nil, err
		}
	}
	return l, nil
}

// Rest lets the renewals of tokens end, which go on for a few seconds after their last use.
func (l *Load[H]) Rest() error { return errors.Join(l.cluster.Settle(), l.cluster.Settle()) }

// Measure has each client play some cards so many times, and returns the work that it took.
func (l *Load[H]) Measure(cards []Card, times int) (Run, error) {
	before, err := l.cluster.Work()
	if err != nil {
		return Run{}, err
	}
	err = l.each(func(cl *client[H]) (err error) {
		for i := 0; i < times && err == nil; i++ {
			err = cl.play(cards)
		}
		return err
	})
	if err = errors.Join(err, l.cluster.Settle()); err != nil {
		return Run{}, err
	}
	after, err := l.cluster.Work()
	for node := range after {
		for f := range figures {
			after[node][f] -= before[node][f]
		}
	}
	return Run{Nodes: after, Requests: len(cards) * times * len(l.clients)}, err
}
