package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	"golang.org/x/sync/errgroup"

	"github.com/sheafnas/sheaf/tools/testbed"
)

const (
	blockSize = 4 << 10
	mib       = 1 << 20
	// targetSize is that of the file that the writers overwrite.
	targetSize = 48 * mib
)

// subject is a cluster of three nodes whose snapshots are measured.
type subject struct {
	*testbed.Cluster
	clients []*testbed.Client // of each node in turn
	target  v3.NfsFh3
	taken   int
}

// withSubjects lends out two clusters. Two volumes of one would share any cost
// that falls on the aggregate or the database, and so hide it.
func (b *bench) withSubjects(use func([2]*subject) error) error {
	return b.withSubject(func(first *subject) error {
		return b.withSubject(func(second *subject) error { return use([2]*subject{first, second}) })
	})
}

func (b *bench) withSubject(use func(*subject) error) error {
	return b.withCluster(testbed.ClusterSpec{Nodes: make([]string, 3)}, func(c *testbed.Cluster) (err error) {
		if err := c.Start(); err != nil {
			return err
		}
		s := &subject{Cluster: c}
		for i := range 96 {
			client, err := testbed.Mount("vol0", c.Nodes[i%len(c.Nodes)].Address)
			if err != nil {
				return err
			}
			defer client.Close()
			s.clients = append(s.clients, client)
		}
		s.target, err = s.clients[0].Create("target")
		for at, data := uint64(0), noise(mib); at < targetSize && err == nil; at += mib {
			_, err = s.clients[0].Write(s.target, at, data)
		}
		if err == nil {
			err = use(s)
		}
		if err != nil {
			return err
		}
		return keptUp(c)
	})
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // it cannot fail
	return data
}

// populate creates empty files.
func (s *subject) populate(files int) error {
	var made atomic.Int64
	var all errgroup.Group
	for _, client := range s.clients {
		all.Go(func() (err error) {
			for n := made.Add(1); n <= int64(files) && err == nil; n = made.Add(1) {
				_, err = client.Create(fmt.Sprint("file", n))
			}
			return err
		})
	}
	return all.Wait()
}

// interval is from a request to its answer.
type interval struct{ from, to time.Time }

func (i interval) length() time.Duration { return i.to.Sub(i.from) }

func (s *subject) snapshot() (name string, took interval, err error) {
	s.taken++
	name, took.from = fmt.Sprint("s", s.taken), time.Now()
	err = s.Nodes[0].Snapshot(name, "vol0")
	took.to = time.Now()
	return name, took, err
}

// writing is a load of overwrites at random aligned offsets. Each writer has one in flight.
type writing struct {
	writers, size int
	pause         time.Duration // after each
}

// during returns the writes that were made while f ran.
func (s *subject) during(load writing, f func() error) ([]interval, error) {
	ctx, stop := context.WithCancel(context.Background())
	var all errgroup.Group
	writes, data := make([][]interval, load.writers), noise(load.size)
	for i, client := range s.clients[:load.writers] {
		all.Go(func() (err error) {
			for ; err == nil && ctx.Err() == nil; time.Sleep(load.pause) {
				began := time.Now()
				_, err = client.Write(s.target, uint64(rand.N(targetSize/load.size)*load.size), data)
				writes[i] = append(writes[i], interval{began, time.Now()})
			}
			return err
		})
	}
	err := f()
	stop()
	err = errors.Join(err, all.Wait())
	return slices.Concat(writes...), err
}

// rate returns the writes that a load makes in a second.
func (s *subject) rate(load writing, length time.Duration) (float64, error) {
	began := time.Now()
	writes, err := s.during(load, func() error { time.Sleep(length); return nil })
	return float64(len(writes)) / time.Since(began).Seconds(), err
}
