package dblade

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/dblade/faulty"
	"github.com/sheafnas/sheaf/dblade/internal/disk"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	kib = 1 << 10
	mib = 1 << 20
	// shortLog makes the log wrap, and force consistency points, all the time.
	shortLog = 256
)

var (
	member1 = cf.MemberOf(1, 0)
	member2 = cf.MemberOf(2, 0)
)

// rig is a D-blade with two members, on a disk that can lose power and a clock that can be set.
type rig struct {
	*Blade
	disk    *faulty.Disk
	wrap    func(*faulty.Disk) disk.Disk
	volumes *vldb.Map
	clock   atomic.Int64
	rng     *rand.Rand
	cache   int64
}

// buildRig formats a disk that starts empty and can grow to the given bytes.
func buildRig(seed, bytes, logBlocks uint64, cache int64) (*rig, error) {
	r := &rig{
		disk:    faulty.New(0, bytes/disk.BlockSize),
		wrap:    func(d *faulty.Disk) disk.Disk { return d },
		volumes: &vldb.Map{Cluster: vldb.Cluster{LastVolume: 2}},
		cache:   cache,
		rng:     rand.New(rand.NewPCG(seed, 0)),
	}
	r.clock.Store(time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC).UnixNano())
	for i, name := range []string{"one", "two"} {
		v := newVolume(cf.VolumeID(i+1), name)
		v.Created, v.NameKey, r.volumes.Volumes = cf.Time(r.clock.Load()), [16]byte{byte(seed)}, append(r.volumes.Volumes, v)
	}
	if err := errors.Join(wafl.Format(r.disk, [16]byte{1}, seed, logBlocks), r.boot()); err != nil {
		return nil, err
	}
	err := r.CreateMember(context.Background(), member2)
	for _, v := range r.volumes.Volumes {
		v.State = vldb.Online
	}
	return r, err
}

func newVolume(id cf.VolumeID, name string) *vldb.Volume {
	return &vldb.Volume{
		ID: id, Name: name, State: vldb.Creating, Size: 1 << 40, Root: vldb.RootDir{Mode: 0o777},
		Members: []vldb.Member{{ID: cf.MemberOf(id, 0), Copies: []cf.NodeID{1}}}, Allotments: []vldb.Allotment{{Members: []int{0}}},
	}
}

// setClock is the system's scheduler with a wall clock that a test sets.
type setClock struct {
	sched.System
	now *atomic.Int64
}

func (c setClock) Wall() time.Time { return time.Unix(0, c.now.Load()) }

func newRig(t testing.TB, bytes uint64) *rig {
	t.Helper()
	return newRigWith(t, bytes, shortLog, wafl.MinCacheBytes)
}

// newRoomyRig has the log and cache of a real node, so that a replay can be long.
func newRoomyRig(t testing.TB, bytes uint64) *rig {
	t.Helper()
	return newRigWith(t, bytes, 0, 256*mib)
}

func newRigWith(t testing.TB, bytes, logBlocks uint64, cache int64) *rig {
	t.Helper()
	r, err := buildRig(1, bytes, logBlocks, cache)
	must(t, err)
	t.Cleanup(r.halt)
	return r
}

func (r *rig) boot() (err error) {
	config := Config{Node: 1, Cluster: [16]byte{1}, CacheBytes: r.cache, Volumes: r.volumes, Scheduler: setClock{now: &r.clock}, Log: slog.New(slog.DiscardHandler)}
	fabric := cf.NewSwitch(config.Node, nil, nil)
	config.Fabric = fabric
	if r.Blade, err = open(config, r.wrap(r.disk)); err == nil {
		fabric.Attach(r.Blade)
	}
	return err
}

func (r *rig) halt() {
	if r.Blade != nil {
		r.Blade.halt()
		r.agg.Abandon()
	}
}

func (r *rig) powerCycle() error {
	r.disk = r.disk.Reboot(r.rng)
	r.halt()
	return r.boot()
}

// check fails unless both members serve, and are without fault.
func (r *rig) check() error {
	for _, id := range []cf.MemberID{member1, member2} {
		report, err := r.CheckMember(context.Background(), cf.CheckOrder{Member: id, Budget: cf.SnapshotBudget})
		if err != nil {
			return err
		}
		if report.Faults > 0 {
			return fmt.Errorf("the check found %q", report.Problems)
		}
	}
	return nil
}

func (r *rig) reapAll(t testing.TB) {
	t.Helper()
	for more := true; more; {
		var err error
		more, err = r.agg.Reap()
		must(t, err)
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t testing.TB, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// user makes calls to a member under one identity.
type user struct {
	t    testing.TB
	rig  *rig
	call cf.Call
}

func (r *rig) as(t testing.TB, uid, gid uint32, groups ...uint32) *user {
	return &user{t, r, cf.Call{Member: member1, Caller: cf.Credentials{UID: uid, GID: gid, Groups: groups}}}
}

func (u *user) try(change cf.Change) error { return u.rig.Change(&u.call, change, new(cf.Outcome)) }

func (u *user) do(change cf.Change) (res cf.Outcome) {
	u.t.Helper()
	must(u.t, u.rig.Change(&u.call, change, &res))
	return res
}

func creation(dir cf.FileID, name string, kind cf.FileType, mode cf.Mode) *cf.Create {
	return &cf.Create{Dir: dir, Name: []byte(name), Type: kind, Attr: cf.NewAttr{Fields: cf.SetMode, Mode: mode}}
}

func (u *user) create(dir cf.FileID, name string, kind cf.FileType, mode cf.Mode) cf.FileID {
	u.t.Helper()
	return u.do(creation(dir, name, kind, mode)).File.After.ID
}

// fill creates a file in the root with the given contents.
func (u *user) fill(name string, data []byte) cf.FileID {
	u.t.Helper()
	file := u.create(cf.Root, name, cf.Regular, 0o644)
	for at := 0; at < len(data); at += cf.MaxIO {
		u.do(&cf.Write{File: file, Offset: uint64(at), Data: data[at:min(len(data), at+cf.MaxIO)]})
	}
	return file
}

func (u *user) attr(file cf.FileID) (attr cf.Attr) {
	u.t.Helper()
	must(u.t, u.rig.GetAttr(&u.call, file, &attr))
	return attr
}

func (u *user) read(file cf.FileID, offset uint64, length int) ([]byte, error) {
	buf := make([]byte, length)
	var res cf.Data
	err := u.rig.Read(&u.call, file, offset, buf, &res)
	return buf[:res.Count], err
}

func removal(dir cf.FileID, name string) *cf.Remove { return &cf.Remove{Dir: dir, Name: []byte(name)} }

func noise(seed uint64, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16), byte(seed >> 24)}).Read(data)
	return data
}
