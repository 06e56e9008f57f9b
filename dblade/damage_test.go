package dblade

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/faulty"
	"github.com/sheafnas/sheaf/dblade/internal/disk"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
	"github.com/sheafnas/sheaf/vldb"
)

// blockOf returns where a block of a large write is.
func (r *rig) blockOf(t *testing.T, data []byte) disk.Addr {
	t.Helper()
	found := r.disk.Find(func(block []byte) bool { return bytes.Equal(block, data[:disk.BlockSize]) })
	if len(found) != 1 {
		t.Fatalf("the data is in blocks %v", found)
	}
	return found[0]
}

func wantText(t *testing.T, got any, texts ...string) {
	t.Helper()
	text, _ := got.(string)
	if err, ok := got.(error); ok {
		text = err.Error()
	}
	for _, want := range texts {
		if !strings.Contains(text, want) {
			t.Errorf("got %v, want it to say %q", got, want)
		}
	}
}

func TestADamagedBlockCostsOnlyItself(t *testing.T) {
	r := newRig(t, 256*mib)
	u, data := r.as(t, 0, 0), noise(1, 64*kib)
	file := u.fill("a\x1bb", data)
	must(t, r.agg.Checkpoint())
	r.disk.FlipBit(r.blockOf(t, data[8*kib:]), 5)

	report, err := r.CheckMember(context.Background(), cf.CheckOrder{Member: member1, Budget: cf.SnapshotBudget}) // while the cache has the right bytes
	if err != nil || report.Faults != 1 {
		t.Fatalf("the check gave %+v, %v", report, err)
	}
	wantText(t, report.Problems[0], `"/a\x1bb"`, "offset 8192", "faulty: block")

	must(t, r.powerCycle())
	_, readErr := u.read(file, 0, len(data))
	for _, err := range []error{readErr, u.try(&cf.Write{File: file, Offset: 8*kib + 1, Data: []byte("x")})} {
		wantText(t, err, "inode 2", "wrong checksum")
	}
	if got, err := u.read(file, 12*kib, len(data)); err != nil || !bytes.Equal(got, data[12*kib:]) {
		t.Errorf("the rest of the file gave %v", err)
	}
	u.do(&cf.Write{File: file, Offset: 8 * kib, Data: data[:4*kib]})
	must(t, r.check())
}

// A remove may merge its node with a neighbour, which no prefetch has read.
func TestDamageMetAfterLoggingCostsOnlyThatChange(t *testing.T) {
	r := newRig(t, 64*mib)
	u, refused := r.as(t, 0, 0), map[bool]int{}
	name := func(n int) string { return fmt.Sprintf("name-%04d", n) }
	for n := range 300 {
		u.create(cf.Root, name(n), cf.Regular, 0)
	}
	must(t, r.agg.Checkpoint())
	for _, at := range r.disk.Find(func(block []byte) bool { return bytes.Contains(block, []byte(name(299))) }) {
		r.disk.FlipBit(at, 30000)
	}
	must(t, r.powerCycle())
	for n := range 300 {
		logged := r.agg.Stats().Logged
		if err := u.try(removal(cf.Root, name(n))); err != nil {
			wantText(t, err, "wrong checksum")
			refused[r.agg.Stats().Logged > logged]++
			must(t, r.powerCycle())
		}
		must(t, r.replica(member1).member().Err())
	}
	if refused[true] == 0 || refused[false] == 0 {
		t.Errorf("%d removes were refused before logging and %d after, want some of each", refused[false], refused[true])
	}
}

func TestAMemberThatCannotReplayStopsAlone(t *testing.T) {
	r := newRig(t, 256*mib)
	u, other, data := r.as(t, 0, 0), r.as(t, 0, 0), noise(1, 64*kib)
	other.call.Member = member2
	file := u.fill("f", data)
	must(t, r.agg.Checkpoint())
	needed := r.blockOf(t, data)
	u.do(&cf.Write{File: file, Offset: 1, Data: []byte("acknowledged")})
	r.disk.FlipBit(needed, 0)
	must(t, r.powerCycle())

	_, err := u.read(file, 8*kib, 1)
	wantText(t, err, "applying log entry", "wrong checksum")
	wantText(t, r.Status().Members[member1].Fault, "wrong checksum")
	busy := other.fill("busy", nil)
	for range 3 * shortLog {
		other.do(&cf.Write{File: busy, Data: []byte("x")})
	}

	r.disk.FlipBit(needed, 0)
	must(t, r.powerCycle())
	if got, err := u.read(file, 1, 12); string(got) != "acknowledged" {
		t.Errorf("once the block is repaired, the file holds %q (error %v)", got, err)
	}
	must(t, r.check())
}

func TestAFailedFlushIsNeverAcknowledged(t *testing.T) {
	r := newRig(t, 256*mib)
	u := r.as(t, 0, 0)
	file := u.fill("f", []byte("kept"))
	r.disk.FailNextFlush()
	for range 2 {
		if err := u.try(&cf.Write{File: file, Data: []byte("lost")}); cf.StatusOf(err) != cf.ErrIO {
			t.Errorf("the write gave %v", err)
		}
	}
	wantText(t, r.Status().Fault, "out of service")
	must(t, r.powerCycle())
	if got, err := u.read(file, 0, 4); string(got) != "kept" {
		t.Errorf("the file holds %q (error %v)", got, err)
	}
}

func TestCheckFindsBrokenNames(t *testing.T) {
	const dir, inner, file = 2, 3, 4
	edit := func(inode uint64, harm func(*wafl.Inode)) func(*wafl.Tx) error {
		return func(tx *wafl.Tx) error {
			in, err := tx.Edit(inode)
			harm(in)
			return err
		}
	}
	onInode := func(inode uint64, harm func(*wafl.Tx, *wafl.Inode) error) func(*wafl.Tx) error {
		return func(tx *wafl.Tx) error {
			in, err := tx.Edit(inode)
			return errors.Join(err, harm(tx, in))
		}
	}
	for want, harm := range map[string]func(*wafl.Tx) error{
		`"/d/e/f" (inode 4): 1 names lead to it, and it counts 2`: edit(file, func(in *wafl.Inode) { in.Links++ }),
		"it has 4 links, and should have 3":                       edit(dir, func(in *wafl.Inode) { in.Links++ }),
		"does not lead up to the root":                            edit(dir, func(in *wafl.Inode) { in.Parent = inner }),
		"its file has another type":                               edit(file, func(in *wafl.Inode) { in.Type = uint8(cf.FIFO) }),
		"inode 4 is not its file":                                 onInode(file, (*wafl.Tx).FreeInode),
		"0 names lead to it":                                      onInode(inner, func(tx *wafl.Tx, in *wafl.Inode) error { return tx.Truncate(in, 0) }),
	} {
		r := newRig(t, 256*mib)
		u := r.as(t, 0, 0)
		u.create(u.create(u.create(cf.Root, "d", cf.Directory, 0), "e", cf.Directory, 0), "f", cf.Regular, 0)
		volume := r.replica(member1).volume
		record := &wafl.Record{Position: volume.Applied()}
		must(t, r.agg.Append([]*wafl.Record{record}))
		must(t, volume.Apply(record, harm))
		report, err := r.CheckMember(context.Background(), cf.CheckOrder{Member: member1, Budget: cf.SnapshotBudget})
		must(t, err)
		wantText(t, strings.Join(report.Problems, "\n"), want)
	}
}

func TestOpenOnAFile(t *testing.T) {
	registry := prometheus.NewPedanticRegistry()
	config := Config{
		Node: 1, Cluster: [16]byte{1}, Path: filepath.Join(t.TempDir(), "aggregate"), Growable: true,
		CacheBytes: MinCache, Volumes: &vldb.Map{Volumes: []*vldb.Volume{newVolume(1, "one")}}, Log: slog.New(slog.DiscardHandler),
	}
	_, err := Open(config)
	wantText(t, err, "is missing")

	first := config
	first.Create, first.Metrics = true, registry
	b, err := Open(first)
	must(t, err)
	must(t, b.CreateMember(context.Background(), member1))
	if problems, err := testutil.GatherAndLint(registry); err != nil || len(problems) > 0 {
		t.Errorf("the metrics have problems %v, %v", problems, err)
	}
	must(t, b.Close())
	wantErr(t, "a call after Close", b.GetAttr(&cf.Call{Member: member1}, cf.Root, new(cf.Attr)), cf.ErrUnavailable)

	b, err = Open(config)
	must(t, err)
	must(t, errors.Join(b.GetAttr(&cf.Call{Member: member1}, cf.Root, new(cf.Attr)), b.Close()))

	must(t, os.Truncate(config.Path, 70*mib))
	_, err = Open(config)
	wantText(t, err, "cut short")
	must(t, os.Truncate(config.Path, 0))
	_, err = Open(config)
	wantText(t, err, "wiped")
}

// Linux can go on showing what a failed flush dropped, for as long as the machine has power.
func TestARestartDoesNotBuildOnWhatAFailedFlushDropped(t *testing.T) {
	for _, fails := range []string{"the log's flush", "the root's flush"} {
		r := newRig(t, 256*mib)
		u, data := r.as(t, 0, 0), noise(1, 64*kib)
		file := u.fill("f", nil)
		if fails == "the log's flush" {
			r.disk.FailNextFlush()
			wantErr(t, fails, u.try(&cf.Write{File: file, Data: data}), faulty.ErrFlush)
		} else {
			u.do(&cf.Write{File: file, Data: data})
			r.disk.FailFlushAfter(1)
			wantErr(t, fails, r.agg.Checkpoint(), faulty.ErrFlush)
		}
		r.disk = r.disk.Reopen()
		r.halt()
		must(t, r.boot())
		u.fill("later", data)
		must(t, r.powerCycle())
		if got, err := u.read(file, 0, len(data)); err != nil || !bytes.Equal(got, data) {
			t.Errorf("after %s failed, a restart showed data that a power cut took away (%v)", fails, err)
		}
		must(t, r.check())
	}
}
