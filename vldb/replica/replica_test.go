package replica

import (
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/mac"
	"github.com/sheafnas/sheaf/vldb"
)

func configOn(fs vfs.FS) Config {
	return Config{Dir: "vldb", FS: fs, Log: slog.New(slog.DiscardHandler)}
}

func open(t testing.TB, fs vfs.FS) *Replica {
	t.Helper()
	r, err := Open(configOn(fs))
	must(t, err)
	return r
}

// alone opens the only copy of a cluster, which it founds if need be.
func alone(t testing.TB, fs vfs.FS) *Replica {
	t.Helper()
	r := open(t, fs)
	if r.Identity().Node == 0 {
		must(t, r.Found(vldb.Found{Cluster: "lab", ID: [16]byte{1}, Node: "n1"}))
	}
	must(t, r.Start(nil, cf.NewControl(vldb.Founder, nil)))
	return r
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// canonical does not tell a nil list from an empty one.
func canonical(m *vldb.Map) string {
	text, _ := json.Marshal(m)
	return strings.ReplaceAll(string(text), "null", "[]")
}

func newVolume(name string) *vldb.AddVolume {
	return &vldb.AddVolume{Name: name, Size: 1 << 30, StripeWidth: 1 << 20, Placement: [][]cf.NodeID{{vldb.Founder}}}
}

// someCommand picks a command that is often, but not always, acceptable.
func someCommand(rng *rand.Rand, m *vldb.Map) vldb.Command {
	name := fmt.Sprint("v", rng.IntN(12))
	switch {
	case len(m.DBlades()) == 0:
		return &vldb.RecordAggregate{Node: vldb.Founder}
	case len(m.Volumes) == 0:
		return newVolume(name)
	}
	v := m.Volumes[rng.IntN(len(m.Volumes))]
	rules := []vldb.ExportRule{{Clients: []netip.Prefix{netip.MustParsePrefix("::/0")}, Squash: vldb.SquashAll, AnonUID: rng.Uint32N(9)}}
	commands := []vldb.Command{
		newVolume(name),
		&vldb.SetState{Volume: v.ID, State: vldb.Online},
		&vldb.SetState{Volume: v.ID, State: []vldb.VolumeState{vldb.Online, vldb.Deleting}[rng.IntN(2)]},
		&vldb.DropVolume{Volume: v.ID},
		&vldb.ResizeVolume{Volume: v.ID, Size: rng.Uint64N(vldb.MaxVolumeSize)},
		&vldb.RenameVolume{Volume: v.ID, Name: name},
		&vldb.SetExports{Volume: v.ID, Seen: v.Exports, Rules: rules},
		&vldb.SetExports{Author: vldb.Author{FromFile: true}, Volume: v.ID, Seen: v.Exports, Rules: rules},
		&vldb.SetAutodelete{Volume: v.ID},
		&vldb.SetLabels{Volume: v.ID, On: !v.Labels},
		&vldb.EditHosts{Put: []vldb.Host{{Network: netip.PrefixFrom([]netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()}[rng.IntN(2)], rng.IntN(33)), Label: mac.Lowest}}},
		&vldb.SetQuota{Volume: v.ID, Key: cf.QuotaKey{Kind: cf.GroupQuota, ID: uint32(len(m.Volumes))}, Limits: cf.QuotaLimits{HardFiles: 9}},
		&vldb.SetTreeQuota{Volume: v.ID, Path: []byte(name)},
		&vldb.RemoveQuota{Volume: v.ID, Key: vldb.TreeKey(v.Quotas.LastTree)},
		&vldb.RecordFile{Node: vldb.Founder, File: vldb.Digest(name), Applied: true},
		&vldb.CreateSnapshot{Volumes: []cf.VolumeID{v.ID}, Name: name},
		&vldb.CreateSnapshot{Volumes: []cf.VolumeID{m.Volumes[0].ID, v.ID}, Name: name},
	}
	if len(v.Snapshots) > 0 {
		id := v.Snapshots[rng.IntN(len(v.Snapshots))].ID
		commands = append(commands, &vldb.RenameSnapshot{Volume: v.ID, Snapshot: id, Name: name}, &vldb.DeleteSnapshots{Volume: v.ID, Snapshots: []cf.SnapshotID{id}})
	}
	for _, j := range m.Jobs {
		switch claim := (vldb.Claim{Job: j.ID}); {
		case j.Kind != vldb.SnapshotCreate:
		case j.State == vldb.Queued:
			commands = append(commands, &vldb.StartJob{Claim: claim})
		default:
			commands = append(commands, &vldb.RecordSnapshot{Claim: claim, Attempt: j.Attempt, Bytes: make([]uint64, len(j.Volumes))})
		}
	}
	return commands[rng.IntN(len(commands))]
}

// powerCuts keeps images of a disk as it would be had the power gone before a write.
type powerCuts struct {
	disk *vfs.MemFS

	mu      sync.Mutex
	rng     *rand.Rand
	allowed []string // the acknowledged map, and the one under way
	images  []cut
}

type cut struct {
	disk    *vfs.MemFS
	allowed []string
}

func (p *powerCuts) expect(maps ...*vldb.Map) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.allowed = nil
	for _, m := range maps {
		p.allowed = append(p.allowed, canonical(m))
	}
}

func (p *powerCuts) maybeCut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.rng.IntN(8) == 0 {
		kept := vfs.CrashCloneCfg{UnsyncedDataPercent: 50 * p.rng.IntN(3), RNG: p.rng}
		p.images = append(p.images, cut{p.disk.CrashClone(kept), p.allowed})
	}
}

func (p *powerCuts) fs() vfs.FS {
	return errorfs.Wrap(p.disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind.ReadOrWrite() == errorfs.OpIsWrite {
			p.maybeCut()
		}
		return nil
	}))
}

// Each life starts from an image of the last, so recovery itself is cut too.
func TestPowerCutLosesNothingAcknowledged(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	disk, cuts := vfs.NewCrashableMem(), 0
	first := alone(t, disk)
	model, stored := first.Map(), first.Map()
	must(t, first.Close())
	for life := range uint64(25) {
		p := &powerCuts{disk: disk, rng: rand.New(rand.NewPCG(life, 3))}
		p.expect(stored, model) // the start replays what lies between them
		r := alone(t, p.fs())
		for range 30 {
			c := someCommand(rng, model)
			next, refusal := model.After(c)
			if refusal != nil {
				next = model
			}
			p.expect(model, next)
			if _, err := r.Commit(c); (err == nil) != (refusal == nil) {
				t.Fatalf("%T: got %v, want %v", c, err, refusal)
			}
			model = next
			p.expect(model)
			p.maybeCut()
		}
		must(t, r.Close())
		for _, image := range p.images {
			disk = image.disk.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 100, RNG: rng})
			recovered := open(t, image.disk) // not started: what was published is there without a replay
			stored = recovered.Map()
			must(t, recovered.Start(nil, cf.NewControl(vldb.Founder, nil)))
			model = recovered.Map()
			for _, got := range []string{canonical(stored), canonical(model)} {
				if !slices.Contains(image.allowed, got) {
					t.Fatalf("life %d recovered\n%s\nwant one of\n%s", life, got, strings.Join(image.allowed, "\n"))
				}
			}
			must(t, recovered.Close())
		}
		cuts += len(p.images)
	}
	if cuts < 100 || model.Cluster.LastVolume < 10 || model.Cluster.LastSnapshot < 5 {
		t.Errorf("only %d cuts, %d volumes and %d snapshots were tried", cuts, model.Cluster.LastVolume, model.Cluster.LastSnapshot)
	}
	t.Logf("%d power cuts", cuts)
}

func founded(t *testing.T, fs vfs.FS) *Replica {
	t.Helper()
	r := alone(t, fs)
	_, err := r.Commit(&vldb.RecordAggregate{Node: vldb.Founder})
	must(t, err)
	return r
}

func TestRivalCommandsHaveOneWinnerAndLeaveNoLog(t *testing.T) {
	r := founded(t, vfs.NewMem())
	var wg sync.WaitGroup
	var won atomic.Int32
	for i := range 64 {
		wg.Go(func() {
			name := fmt.Sprint("v", i%8)
			switch m, err := r.Commit(newVolume(name)); {
			case err == nil && m.VolumeNamed(name) != nil:
				won.Add(1)
			case !errors.Is(err, vldb.ErrConflict):
				t.Errorf("%s: %v", name, err)
			}
		})
	}
	wg.Wait()
	all, err := r.machine.store.load()
	must(t, err)
	stored, group := &all.state, all.saved
	if won.Load() != 8 || stored.Cluster.LastVolume != 8 || canonical(stored) != canonical(r.Map()) {
		t.Errorf("%d won, and the store has %s", won.Load(), canonical(stored))
	}
	if len(group.Entries) != 0 || group.Vote.Term == 0 {
		t.Errorf("%d applied entries are still logged, with vote %+v", len(group.Entries), group.Vote)
	}
	must(t, r.Close())
	if _, err := r.Commit(newVolume("late")); err == nil || r.Err() == nil {
		t.Error("a closed replica took a command")
	}
}

func TestMapKeepsNoPartOfTheCommand(t *testing.T) {
	r := founded(t, vfs.NewMem())
	c := newVolume("v")
	m, err := r.Commit(c)
	must(t, err)
	if c.Placement[0][0] = 99; m.Volumes[0].Members[0].Copies[0] != vldb.Founder {
		t.Error("changing a command changed a published map")
	}
	must(t, r.Close())
}

func TestRecordsOfALaterReleaseAreRefused(t *testing.T) {
	for _, test := range []struct{ key, value, cause string }{
		{clusterKey, "\x03{}", "version 3"},
		{"snapshot/1", "\x02{}", `record "snapshot/1": this release does not know`},
	} {
		fs := vfs.NewMem()
		r := founded(t, fs)
		must(t, r.machine.store.db.Set([]byte(test.key), []byte(test.value), pebble.Sync))
		must(t, r.Close())
		if _, err := Open(configOn(fs)); err == nil || !strings.Contains(err.Error(), test.cause) {
			t.Errorf("got %v, want %s", err, test.cause)
		}
	}
}
