package kerneltest

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	"github.com/zeebo/xxh3"
	"golang.org/x/sync/errgroup"

	"github.com/sheafnas/sheaf/tools/history"
	"github.com/sheafnas/sheaf/tools/testbed"
)

var (
	// Two cells on the file's home, and one on each other member.
	cells = []uint64{0, narrowWidth + 4096, 3*narrowWidth - history.CellSize, 3 * narrowWidth}
	sizes = []uint64{0, history.CellSize, narrowWidth, 2*narrowWidth + 100, 3 * narrowWidth, 5 * narrowWidth}
	names = []string{"a", "b", "c"}

	queries = []history.Kind{history.Lookup, history.Read, history.Read, history.GetAttr}
	anyKind = append([]history.Kind{
		history.Create, history.Create, history.Remove, history.Rename,
		history.Write, history.Write, history.Write, history.Write, history.Truncate,
	}, queries...)
)

// Each node has two clients that change things, and turn to the other nodes when
// it is slow, and one that only asks, and waits for it whatever happens.
func TestClusterHistories(t *testing.T) {
	s := clustered(t, testbed.ClusterSpec{Layout: testbed.Apart, Volumes: narrow})
	file, err := s.client(s.host).Create("file")
	s.must(err)

	var recorders []*recorder
	began, addresses := time.Now(), s.addresses()
	for home := range addresses {
		for _, kinds := range [][]history.Kind{anyKind, anyKind, queries} {
			r := &recorder{id: len(recorders), home: s.cluster.Nodes[home], kinds: kinds, file: file, began: began}
			if r.roams() {
				r.client = s.client(slices.Concat(addresses[home:], addresses[:home])...)
			} else {
				r.client = s.client(addresses[home])
			}
			r.client.Timeout = 300 * time.Millisecond
			recorders = append(recorders, r)
		}
	}
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	running, ctx := errgroup.WithContext(ctx)
	for _, r := range recorders {
		running.Go(func() error { return r.run(ctx) })
	}
	// progress waits until the clients of some nodes have done a number of operations each.
	progress := func(nodes []*testbed.Node, count int64) {
		goals := map[*recorder]int64{}
		for _, r := range recorders {
			if slices.Contains(nodes, r.home) {
				goals[r] = r.done.Load() + count
			}
		}
		for r, goal := range goals {
			for r.done.Load() < goal {
				if time.Sleep(10 * time.Millisecond); ctx.Err() != nil {
					t.Fatal(running.Wait())
				}
			}
		}
	}

	progress(s.cluster.Nodes, 40)
	for _, blow := range blows(testbed.Apart, testbed.Freeze, testbed.Partition, testbed.Kill, testbed.Isolation) {
		n := s.cluster.Nodes[blow.node]
		t.Logf("%d: %s, %s", time.Since(began).Microseconds(), n.Name, blow.fault)
		mend := s.inflict(blow.fault, n)
		if blow.fault != testbed.Blackout {
			progress(s.cluster.Others(n), 60)
		}
		mend()
		progress(s.cluster.Nodes, 40)
	}
	stop()
	s.must(running.Wait())

	var ops []history.Op
	moved := 0
	for _, r := range recorders {
		ops, moved = append(ops, r.ops...), moved+r.client.Moved
	}
	t.Logf("%d operations, of which %d were sent again through another node", len(ops), moved)
	if moved == 0 {
		t.Error("no call went through another node")
	}
	s.must(history.Check(ops, 2*time.Minute))
}

// recorder is a client that makes random calls, and notes what it sees.
type recorder struct {
	id     int
	home   *testbed.Node
	kinds  []history.Kind
	client *testbed.Client
	file   v3.NfsFh3
	began  time.Time

	ops  []history.Op
	done atomic.Int64
}

func (r *recorder) roams() bool { return slices.Contains(r.kinds, history.Write) }

func (r *recorder) run(ctx context.Context) error {
	random := rand.New(rand.NewPCG(uint64(r.id), 0))
	for ctx.Err() == nil {
		op := history.Op{Client: r.id, Kind: pick(random, r.kinds), Outcome: history.Done, Call: time.Since(r.began).Microseconds()}
		err := r.perform(&op, random)
		op.Return = time.Since(r.began).Microseconds()
		switch {
		case errors.Is(err, testbed.StatusError(v3.NFS3ERR_EXIST)):
			op.Outcome = history.Exists
		case errors.Is(err, testbed.StatusError(v3.NFS3ERR_NOENT)):
			op.Outcome = history.NotFound
		case err != nil:
			return fmt.Errorf("%s by client %d at %d: %w", op.Kind, r.id, op.Call, err)
		}
		if op.Kind == history.Write && op.HasSize {
			// The file's home reports it, a moment after another member has taken the bytes.
			size := op
			size.Kind, size.Value, op.HasSize = history.GetAttr, 0, false
			r.ops = append(r.ops, size)
		}
		r.ops = append(r.ops, op)
		r.done.Add(1)
		time.Sleep(time.Duration(random.IntN(20)) * time.Millisecond) // keeps the history short enough to check
	}
	return nil
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

func (r *recorder) perform(op *history.Op, random *rand.Rand) error {
	switch op.Kind {
	case history.Create, history.Lookup, history.Remove, history.Rename:
		op.Object, op.Name = "root", pick(random, names)
		return r.onDirectory(op, random)
	default:
		op.Object = "file"
		attrs, err := r.onFile(op, random)
		if attrs, ok := attrs.(*v3.PostOpAttr_TRUE); ok {
			op.HasSize, op.Size = true, attrs.Attributes.Size
		}
		return err
	}
}

func (r *recorder) onDirectory(op *history.Op, random *rand.Rand) error {
	find := r.client.Lookup
	switch op.Kind {
	case history.Remove:
		return r.client.Remove(op.Name)
	case history.Rename:
		op.To = pick(random, names)
		return r.client.Rename(op.Name, op.To)
	case history.Create:
		find = r.client.Create
	}
	handle, err := find(op.Name)
	if err == nil {
		op.Value = xxh3.Hash(handle.Data)
	}
	return err
}

func (r *recorder) onFile(op *history.Op, random *rand.Rand) (v3.PostOpAttr, error) {
	switch op.Kind {
	case history.Write:
		op.Offset, op.Value = pick(random, cells), uint64(r.id+1)<<32|uint64(len(r.ops))
		return r.client.Write(r.file, op.Offset, binary.BigEndian.AppendUint64(nil, op.Value))
	case history.Truncate:
		op.Offset = pick(random, sizes)
		return r.client.Truncate(r.file, op.Offset)
	case history.GetAttr:
		attrs, err := r.client.GetAttr(r.file)
		return &v3.PostOpAttr_TRUE{Attributes: attrs}, err
	}
	op.Offset = pick(random, cells)
	res, err := r.client.Read(r.file, op.Offset, history.CellSize)
	switch op.EOF = res.Eof; len(res.Data) {
	case 0:
		op.Outcome = history.PastEnd
	case history.CellSize:
		op.Value = binary.BigEndian.Uint64(res.Data)
	default:
		err = fmt.Errorf("got %d bytes of a cell", len(res.Data))
	}
	return res.FileAttributes, err
}
