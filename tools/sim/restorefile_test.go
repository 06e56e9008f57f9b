package sim

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vod"
)

// numbered returns bytes in which no two blocks are alike.
func (w *Workload) numbered(length int) (data []byte) {
	for len(data) < length {
		data = append(data, w.Pattern(cf.BlockSize)...)
	}
	return data[:length]
}

func fileRequest(snapshot cf.SnapshotID, file cf.FileID, to string) *vldb.RestoreFile {
	return &vldb.RestoreFile{Volume: 1, Source: cf.Source{Snapshot: snapshot, File: file}, Path: []byte(to)}
}

func (w *Workload) expectFile(cl *Client, name string, want []byte) cf.Attr {
	file, err := cl.Lookup(name)
	w.Must(err)
	got, res, err := cl.Read(file, 0, mib)
	w.expect(err == nil && res.EOF && bytes.Equal(got, want), "%s has %d bytes that are not the %d expected: %v", name, len(got), len(want), err)
	attr, err := cl.GetAttr(file)
	w.Must(err)
	return attr
}

func (w *Workload) bytesOnDisks() (used uint64) {
	w.Outside.Sleep(9 * time.Second) // for the delete queues
	for _, n := range w.Nodes {
		used += n.Blade.Status().Used
	}
	return used
}

func TestARestoredFileSharesTheBlocksOfItsSnapshot(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		data := w.numbered(mib - 5)
		w.write(cl, 0, data)
		_, err := cl.Change(&cf.Link{File: w.file, Dir: cf.Root, Name: []byte("link")})
		w.Must(err)
		was, snapshot := w.attr(cl), w.Snapshot("s")
		_, err = cl.Change(&cf.SetAttr{File: w.file, Attr: cf.NewAttr{Fields: cf.SetSize | cf.SetMode | cf.SetUID, Mode: 0o600, UID: 7}})
		w.Must(err)
		victim, err := cl.Create("victim")
		w.Must(err)
		_, err = cl.Write(victim, StripeWidth, w.Pattern(2*StripeWidth))
		w.Must(err)
		cut, before := w.attr(cl), w.bytesOnDisks()

		for _, name := range []string{"shared", "new", "newer", "victim"} {
			w.MustDo(fileRequest(snapshot, w.file, name))
			got := w.expectFile(cl, name, data)
			w.expect(got.Mode == was.Mode && got.UID == was.UID && got.Mtime == was.Mtime && got.Used == was.Used && got.Ctime > cut.Ctime && (got.ID == w.file) == (name == "shared"),
				"%s is %+v, and was %+v", name, got, was)
		}
		w.expectFile(cl, "link", data)
		after := w.bytesOnDisks()
		w.expect(after < before+mib/2, "three copies of four files of 1 MiB took %d bytes", after-before)
		usage, err := cl.Usage()
		const records = 2*cf.BlockSize + (1+3*5)*cf.InodeBytes // the root and the accounts, and five inodes on each member
		w.expect(err == nil && usage.Used == 4*mib+records, "the volume uses %d bytes: %v", usage.Used, err)

		var lines []string
		later := w.Snapshot("later")
		w.Outside.Sleep(2 * time.Second) // for every map
		w.On(w.Nodes[1], time.Minute, func(l *Life) {
			err = l.VOD.Diff(context.Background(), 1, snapshot, later, func(d cf.Difference) error {
				lines = append(lines, fmt.Sprintf("%v %s", d.Kind, d.Path))
				return nil
			})
		})
		slices.Sort(lines)
		w.expect(err == nil && slices.Equal(lines, []string{"added /new", "added /newer", "added /victim"}), "the snapshots differ in %q: %v", lines, err)

		w.MustDo(&vldb.DeleteSnapshots{Volume: 1, Snapshots: []cf.SnapshotID{snapshot, later}})
		w.write(cl, 0, w.Pattern(mib))
		w.expectFile(cl, "new", data)
		w.CheckCopies()
	})
}

func TestRestoringAFileNamesWhatIsWrong(t *testing.T) {
	shape := threeNodes()
	shape.VolumeBytes = mib + mib/2
	play(t, shape, func(w *Workload, cl *Client) {
		w.write(cl, 0, w.Pattern(mib))
		_, err := cl.Change(&cf.Create{Dir: cf.Root, Name: []byte("dir"), Type: cf.Directory})
		w.Must(err)
		_, err = cl.Change(&cf.Create{Dir: cf.Root, Name: []byte("sym"), Type: cf.Symlink, Target: []byte("there")})
		w.Must(err)
		snapshot := w.Snapshot("s")
		w.Outside.Sleep(2 * time.Second)
		for _, c := range [][3]string{
			{"dir", "", "is a directory: copy"}, {"none", "", "has no file"}, {"dir/../shared", "", "not the path of a file"}, {"shared", "dir/", "not the path of a file"},
			{"shared", "dir", "to restore to is a directory"}, {"shared", "none/f", "does not exist"}, {"shared", "sym/f", "not a directory"},
			{"shared", "twin", "exceed its size"}, {"/shared", "", "<nil>"}, {"sym", "/dir/sym", "<nil>"}, {"sym", "shared", "<nil>"},
		} {
			var r *vldb.RestoreFile
			w.On(w.Nodes[1], time.Minute, func(l *Life) { r, err = l.VOD.FileRequest(context.Background(), 1, snapshot, c[0], c[1]) })
			if err == nil {
				_, err = w.Do(r)
			}
			w.expect(strings.Contains(fmt.Sprint(err), c[2]), "restoring %q gave %v", c, err)
		}
		link, err := cl.Lookup("shared")
		w.Must(err)
		target, err := sendHome(cl, link, func(b cf.Blade, call *cf.Call, res *cf.Target) error { return b.ReadLink(call, link, res) })
		w.expect(err == nil && string(target.Path) == "there", "the link leads to %q: %v", target.Path, err)
		w.CheckCopies()
	})
}

func TestARepeatedRestoreOfAFileChangesNothing(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		w.write(cl, 0, w.Pattern(mib))
		snapshot, fresh := w.Snapshot("s"), w.Pattern(mib)
		job := w.MustDo(fileRequest(snapshot, w.file, "shared"))
		w.write(cl, 0, fresh)
		_, err := sendHome(cl, w.file, func(b cf.Blade, call *cf.Call, _ *struct{}) error {
			op := cf.RestoreFile{Member: call.Member, Order: uint64(job.ID), Source: cf.Source{Snapshot: snapshot, File: w.file}, Path: job.Path}
			return b.RestoreFile(context.Background(), op)
		})
		w.Must(err)
		w.expectFile(cl, "shared", fresh)
	})
}

// A member that was away while its home logged the restore meets it in a write, with no stripes of its own.
func TestAWriteCanBringAMemberTheStripesOfARestoredFile(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, cl *Client) {
		data := w.numbered(6 * StripeWidth)
		w.write(cl, 0, data)
		snapshot := w.Snapshot("s")
		w.Must(cl.Remove("shared"))
		w.Outside.Sleep(2 * time.Second)
		home, away := w.holder(0), w.holder(StripeWidth)
		cl.Prefer(home)
		w.Network.Cut(home.ID, away.ID)
		w.On(home, time.Minute, func(l *Life) {
			op := cf.RestoreFile{Member: w.Volume().Members[0].ID, Order: 99, Source: cf.Source{Snapshot: snapshot, File: w.file}, Path: []byte("shared")}
			w.expect(l.Blade.RestoreFile(context.Background(), op) != nil, "the restore ended without a member")
		})
		file, err := cl.Lookup("shared")
		w.Must(err)
		w.Network.Heal()
		cl.Prefer(away)
		_, err = cl.Write(file, StripeWidth, data[:8])
		w.Must(err)
		copy(data[StripeWidth:], data[:8])
		w.expectFile(cl, "shared", data)
	})
}

func TestRestoringAFileSurvivesRacesAndTheCrashOfEachNode(t *testing.T) {
	for _, shape := range []Shape{oneCopy(), threeNodes()} {
		t.Run(fmt.Sprint(shape.Copies, " copies"), func(t *testing.T) {
			play(t, shape, func(w *Workload, cl *Client) {
				const stripes = 4
				data := w.numbered(stripes * StripeWidth)
				w.write(cl, 0, data)
				snapshot, reader, writer := w.Snapshot("s"), w.NewClient(1), w.NewClient(2)
				for round := range 18 {
					w.write(cl, 0, w.Pattern(len(data)+round%2*StripeWidth))
					id, err := w.Submit(fileRequest(snapshot, w.file, "shared"))
					w.Must(err)
					want, ended := slices.Clone(data), false
					sched.Each(w.Outside, 4, func(role int) {
						switch role {
						case 0:
							w.Must(vod.Outcome(w.AwaitJob(id)))
							ended = true
						case 1:
							for !w.DB.Map().Job(id).Committed {
								w.Outside.Sleep(200 * time.Microsecond)
							}
							w.Outside.Sleep(w.Between(0, 12*time.Millisecond))
							n := w.Nodes[round%3]
							w.Kill(n)
							w.Outside.Sleep(300 * time.Millisecond)
							w.Start(n)
						case 2: // once a stripe is seen restored, all are
							for seen, i := false, 0; !ended; i++ {
								at := i%stripes*StripeWidth + 8
								got, _, err := reader.Read(w.file, uint64(at), 8)
								restored := bytes.Equal(got, data[at:at+8])
								w.expect(err == nil && (restored || !seen), "round %d: stripe %d went back: %v", round, i%stripes, err)
								seen = restored
								w.Outside.Sleep(w.Between(0, 5*time.Millisecond))
							}
						case 3: // a write that begins after the restore was seen must stay
							for seen, i := false, 0; !seen; i++ {
								got, _, err := writer.Read(w.file, 8, 8)
								w.Must(err)
								at, mark := (1+i%3)*StripeWidth, w.Pattern(8)
								_, err = writer.Write(w.file, uint64(at), mark)
								w.Must(err)
								if seen = bytes.Equal(got, data[8:16]); seen {
									copy(want[at:], mark)
								} else if got, _, _ = writer.Read(w.file, 8, 8); bytes.Equal(got, data[8:16]) {
									_, err = writer.Write(w.file, uint64(at), data[at:at+8]) // it may have come before or after
									w.Must(err)
								}
								w.Outside.Sleep(w.Between(0, 5*time.Millisecond))
							}
						}
					})
					attr := w.expectFile(cl, "shared", want)
					w.expect(attr.Used == uint64(len(data)), "round %d: the file uses %d bytes", round, attr.Used)
					w.AwaitHealth()
				}
				w.CheckCopies()
			})
		})
	}
}
