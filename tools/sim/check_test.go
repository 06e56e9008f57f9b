package sim

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vod"
)

// garden is a volume in which faults are planted.
type garden struct {
	*Workload
	cl      *Client
	a, b, f cf.FileID // /a on member 1, /a/b on member 2, and /a/f with stripes on all
}

func playGarden(t *testing.T, copies int, story func(*garden)) {
	shape := threeNodes()
	shape.Copies, shape.SplitBlocks = copies, 2
	play(t, shape, func(w *Workload, cl *Client) {
		g := &garden{Workload: w, cl: cl}
		g.a = g.mkdirOn(1, cf.Root, "a")
		g.b = g.mkdirOn(2, g.a, "b")
		g.f = g.do(&cf.Create{Dir: g.a, Name: []byte("f"), Type: cf.Regular})
		_, err := cl.Write(g.f, 0, w.Pattern(3*StripeWidth))
		w.Must(err)
		story(g)
	})
}

func (g *garden) do(change cf.Change) cf.FileID {
	res, err := g.cl.Change(change)
	g.Must(err)
	return res.File.After.ID
}

func (g *garden) mkdirOn(member int, dir cf.FileID, name string) cf.FileID {
	for {
		made := g.do(&cf.Create{Dir: dir, Name: []byte(name), Type: cf.Directory})
		if g.Volume().Home(made.Inode) == &g.Volume().Members[member] {
			return made
		}
		g.do(&cf.Remove{Dir: dir, Name: []byte(name), Directory: true})
	}
}

func (g *garden) move(dir cf.FileID, name string, to cf.FileID) {
	g.do(&cf.Rename{Dir: dir, Name: []byte(name), ToDir: to, ToName: []byte(name)})
}

// splitB leaves /a/b split, and empty.
func (g *garden) splitB() {
	name := func(i int) []byte { return fmt.Appendf(nil, "%0250d", i) }
	made := 0
	for attr := (cf.Attr{}); !attr.Split.Finished(); made++ {
		g.do(&cf.Create{Dir: g.b, Name: name(made), Type: cf.FIFO})
		attr, _ = g.cl.GetAttr(g.b)
	}
	for i := range made {
		g.do(&cf.Remove{Dir: g.b, Name: name(i)})
	}
}

// skewed takes a snapshot in which one member has not seen a change.
func (g *garden) skewed(member int, change func()) cf.SnapshotID {
	g.Outside.Sleep(time.Second) // for all that is under way
	behind := g.Volume().Members[member]
	mark := cf.Mark{Member: behind.ID, Snapshot: g.DB.Map().Cluster.LastSnapshot + 1}
	g.On(g.Node(behind.Copies[0]), time.Second, func(l *Life) {
		for mark.Step = cf.FirstMarker; mark.Step <= cf.Release; mark.Step++ {
			marked, err := l.Blade.Mark(context.Background(), mark)
			g.Must(err)
			mark.Hold = marked.Hold
		}
	})
	change()
	g.TamperWithMarks = func(b cf.Blade, m cf.Mark) (cf.Marked, error) {
		if m.Member == behind.ID && m.Step == cf.TakeImage {
			return cf.Marked{}, nil
		}
		return b.Mark(context.Background(), m)
	}
	defer func() { g.TamperWithMarks = nil }()
	return g.Snapshot("skewed")
}

func (g *garden) check() vod.Report {
	report, answered := g.CheckVolume(g.DB.Leader(), g.Volume().ID)
	g.expect(answered, "the check gave no answer")
	return report
}

func (g *garden) expectClean() {
	report := g.check()
	g.expect(report.Faults == 0 && len(report.Unchecked) == 0, "the check said %+v", report)
}

func (g *garden) pins() (n int) {
	for _, node := range g.Nodes {
		if node.Up() {
			n += node.Blade.Pins()
		}
	}
	return n
}

func TestACheckNamesWhatIsWrongBetweenMembers(t *testing.T) {
	mkdir := func(g *garden) { g.mkdirOn(2, g.a, "new") }
	link := func(g *garden) { g.do(&cf.Link{File: g.f, Dir: g.b, Name: []byte("g")}) }
	remove := func(g *garden) { g.do(&cf.Remove{Dir: g.a, Name: []byte("f")}) }
	for name, c := range map[string]struct {
		before, change func(*garden)
		behind         int
		path, want     string
	}{
		"dangling":       {nil, mkdir, 2, "/a/new", "the name is on member 1, and member 2 has no such file"},
		"orphan":         {nil, mkdir, 1, "?", "member 2 has it, and no name leads to it"},
		"too-few-links":  {nil, link, 1, "/a/f", "2 names lead to it, and it counts 1"},
		"too-many-links": {nil, link, 2, "/a/f", "1 names lead to it, and it counts 2"},
		"parent":         {nil, func(g *garden) { g.move(g.a, "b", cf.Root) }, 2, "/b", "the name is in inode 1, and its parent is inode"},
		"cycle":          {nil, func(g *garden) { g.move(g.a, "b", cf.Root); g.move(cf.Root, "a", g.b) }, 2, "?", "the directory is among its own ancestors"},
		"missing-part":   {nil, (*garden).splitB, 0, "/a/b", "member 0 lacks its part of the directory"},
		"unknown-part":   {nil, (*garden).splitB, 2, "/a/b", "member 0 has a part of it that its home does not know of"},
		"stray-part": {
			(*garden).splitB, func(g *garden) { g.do(&cf.Remove{Dir: g.a, Name: []byte("b"), Directory: true}) },
			0, "?", "member 0 has a part of it, and there is no such directory",
		},
		"mode": {
			(*garden).splitB, func(g *garden) { g.do(&cf.SetAttr{File: g.b, Attr: cf.NewAttr{Fields: cf.SetMode, Mode: 0o700}}) },
			0, "/a/b", "it has mode 0700 and owner 0:0, and its part on member 0 has mode 0755",
		},
		"stray-stripes": {nil, remove, 0, "?", "member 0 has stripes of it, and there is no such file"},
		"lost-stripes":  {nil, remove, 1, "/a/f", "member 0 has 0 blocks of it, and its home counts 16 there"},
	} {
		t.Run(name, func(t *testing.T) {
			playGarden(t, 1, func(g *garden) {
				expectIn := func(report vod.Report, where string) {
					named := func(p string) bool {
						return strings.HasPrefix(p, fmt.Sprintf("across members: %s%q (inode ", where, c.path)) && strings.Contains(p, c.want)
					}
					g.expect(slices.ContainsFunc(report.Problems, named) && len(report.Unchecked) == 0, "in %q the check said %+v", where, report)
				}
				if c.before != nil {
					c.before(g)
				}
				id := g.skewed(c.behind, func() { c.change(g) })
				g.Snapshot("sound")
				report := g.check()
				expectIn(report, `snapshot "skewed": `)
				for _, p := range report.Problems {
					g.expect(strings.Contains(p, "skewed"), "a false alarm: %s", p)
				}
				g.MustDo(&vldb.RestoreVolume{Volume: g.Volume().ID, Snapshot: id})
				expectIn(g.check(), "")
			})
		})
	}
}

func TestANameWithoutItsFileIsListed(t *testing.T) {
	playGarden(t, 1, func(g *garden) {
		image := g.cl.In(g.Volume().ID, g.skewed(2, func() { g.mkdirOn(2, g.a, "new") }))
		listing, err := image.ReadDir(g.a, cf.Page{Budget: cf.MaxIO, WithAttrs: true})
		i := slices.IndexFunc(listing.Entries, func(e cf.Entry) bool { return string(e.Name) == "new" })
		g.expect(err == nil && i >= 0 && !listing.Entries[i].Attr.Valid(), "the listing is %+v, %v", listing.Entries, err)
		_, err = image.LookupIn(g.a, "new")
		g.expectError(err, cf.ErrIO, "looking it up")
	})
}

func TestACheckSaysHowFarBackItComparedSnapshots(t *testing.T) {
	playGarden(t, 1, func(g *garden) {
		g.skewed(2, func() { g.mkdirOn(2, g.a, "new") })
		g.Snapshot("sound")
		g.Snapshot("the-same")
		for _, c := range []struct{ budget, unwalked, faults uint64 }{{1, 1, 0}, {math.MaxUint64, 0, 1}} {
			var report vod.Report
			g.On(g.DB.Leader(), time.Minute, func(l *Life) {
				report, _ = l.VOD.Check(context.Background(), g.Volume().ID, c.budget, new(atomic.Int64))
			})
			g.expect(report.Snapshots == 3 && report.Unwalked == c.unwalked && report.Faults == c.faults, "with a budget of %d the check said %+v", c.budget, report)
		}
	})
}

// churn makes random changes among a few names, and passes over refusals.
func (g *garden) churn(cl *Client, dirs *[]cf.FileID) {
	pick := func() (cf.FileID, []byte) {
		return (*dirs)[g.Rand.IntN(len(*dirs))], fmt.Appendf(nil, "%0250d", g.Rand.IntN(40))
	}
	dir, name := pick()
	to, toName := pick()
	switch g.Rand.IntN(8) {
	case 0:
		if res, err := cl.Change(&cf.Create{Dir: dir, Name: name, Type: cf.Directory}); err == nil && len(*dirs) < 8 {
			*dirs = append(*dirs, res.File.After.ID)
		}
	case 1, 2:
		if res, err := cl.Change(&cf.Create{Dir: dir, Name: name, Type: cf.Regular}); err == nil {
			_, _ = cl.Write(res.File.After.ID, StripeWidth, g.Pattern(8))
		}
	case 3:
		_, _ = cl.Change(&cf.Link{File: g.f, Dir: dir, Name: name})
	case 4:
		_, _ = cl.Change(&cf.Remove{Dir: dir, Name: name, Either: true})
	default:
		_, _ = cl.Change(&cf.Rename{Dir: dir, Name: name, ToDir: to, ToName: toName})
	}
}

func TestACheckAmongClientsAndCrashesRaisesNoFalseAlarm(t *testing.T) {
	playGarden(t, 3, func(g *garden) {
		dirs, over, whole, checks := []cf.FileID{cf.Root, g.a, g.b}, false, 0, 0
		sched.Each(g.Outside, 6, func(i int) {
			for cl := g.NewClient(i + 1); !over; {
				switch i {
				case 0:
					for n := range 3 {
						g.Outside.Sleep(g.Between(100*time.Millisecond, 300*time.Millisecond))
						g.Snapshot(fmt.Sprint("s", n))
						node := g.Nodes[1+n%2]
						g.CutPower(node)
						g.Outside.Sleep(g.Between(0, 2*time.Second))
						g.Start(node)
						g.AwaitHealth()
					}
					over = true
				case 1:
					report, answered := g.CheckVolume(g.Nodes[0], g.Volume().ID)
					g.expect(report.Faults == 0, "a false alarm: %q", report.Problems)
					if checks++; answered && len(report.Unchecked) == 0 {
						whole++
					}
					g.Outside.Sleep(g.Between(0, 200*time.Millisecond))
				default:
					g.churn(cl, &dirs)
					g.Outside.Sleep(g.Between(0, 20*time.Millisecond))
				}
			}
		})
		g.expect(whole >= 3, "%d of %d checks were whole", whole, checks)
		g.Outside.Sleep(time.Second)
		g.CheckCopies()
	})
}

func TestACheckLeavesNothingBehind(t *testing.T) {
	playGarden(t, 3, func(g *garden) {
		before := g.DB.Map()
		g.expectClean()
		g.expect(g.pins() == 0 && g.DB.Map() == before, "a check left %d pins, or changed the map", g.pins())

		checker, killed := g.Nodes[2], false
		g.AtMoment = func(m Moment) {
			if m.Step == "TakeSnapshot" && m.After && !killed {
				killed = true
				g.Kill(checker)
			}
		}
		g.On(checker, time.Second, func(l *Life) { l.VOD.CompareMembers(context.Background(), g.Volume(), 0, new(vod.Report)) })
		g.Start(checker)
		g.AwaitHealth()
		g.expect(g.pins() == 2, "the nodes that lived have %d pins, with the one that started again", g.pins())
		g.Outside.Sleep(31 * time.Second)
		g.expect(g.pins() == 0, "%d pins outlived their check", g.pins())
	})
}

func TestACheckStartsAgainWhenAPinIsLost(t *testing.T) {
	playGarden(t, 3, func(g *garden) {
		instants := 0
		g.AtMoment = func(m Moment) {
			if m.Step == "TakeSnapshot" && m.After {
				if instants++; instants == 1 {
					g.Kill(g.Nodes[2])
				}
			}
		}
		g.CompareMembers(g.Volume().ID)
		g.expect(instants == 2 && g.pins() == 0, "it took %d instants, and left %d pins", instants, g.pins())
	})
}

func TestACheckSaysWhichMemberItCannotCompare(t *testing.T) {
	playGarden(t, 1, func(g *garden) {
		g.Kill(g.Nodes[2])
		report := g.check()
		const want = `the volume and its snapshots across members: member 2 of volume "vol0", on n3 (down), has no leader`
		g.expect(report.Faults == 0 && slices.Contains(report.Unchecked, want), "the check said %+v", report)
	})
}

func TestAFullAggregateIsCheckedAndGetsItsSpaceBack(t *testing.T) {
	shape := threeNodes()
	shape.Copies, shape.DiskBytes = 1, []uint64{32 * mib}
	play(t, shape, func(w *Workload, cl *Client) {
		g := &garden{Workload: w, cl: cl}
		fill := func(name string) (written uint64) {
			file, err := cl.Create(name)
			for data := w.Pattern(StripeWidth); err == nil; written += StripeWidth {
				_, err = cl.Write(file, written, data)
			}
			w.expect(errors.Is(err, cf.ErrNoSpace), "filling the volume: %v", err)
			return written
		}
		first := fill("first")
		g.expectClean()

		w.AtMoment = func(m Moment) {
			if m.Step == "TakeSnapshot" && m.After {
				w.AtMoment = nil
				w.Must(cl.Remove("first"))
				w.Outside.Sleep(5 * time.Second)
				second := fill("second")
				w.expect(second > first*3/4, "a check kept clients from all but %d bytes of %d", second, first)
			}
		}
		report := g.check()
		w.expect(report.Faults == 0 && len(report.Unchecked) == 1 && strings.Contains(report.Unchecked[0], "too full to hold the files still"), "the check said %+v", report)
		g.expectClean()
	})
}
