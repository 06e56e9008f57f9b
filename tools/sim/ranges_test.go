package sim

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/route"
)

func (cl *Client) seek(file cf.FileID, offset uint64, data bool) (uint64, error) {
	res, err := send(cl, func(l *Life, v *vldb.Volume, call *cf.Call, res *cf.Position) error {
		return l.Router.Seek(v, call, file, cf.Sought{Offset: offset, Data: data}, res)
	})
	return res.Offset, err
}

func (cl *Client) allocate(file cf.FileID, offset, length uint64) error {
	_, err := send(cl, func(l *Life, v *vldb.Volume, call *cf.Call, _ *struct{}) error {
		return l.Router.Allocate(v, call, file, &route.Extent{Offset: offset, Length: length})
	})
	return err
}

func (cl *Client) deallocate(file cf.FileID, offset, length uint64) error {
	_, err := send(cl, func(l *Life, v *vldb.Volume, call *cf.Call, _ *struct{}) error {
		return l.Router.Deallocate(v, call, file, route.Extent{Offset: offset, Length: length})
	})
	return err
}

// copyFrom copies to the client's volume from a file of another mount.
func (cl *Client) copyFrom(source *Client, from cf.FileID, at uint64, to cf.FileID, offset uint64, op route.Copying) (uint64, error) {
	res, err := send(cl, func(l *Life, v *vldb.Volume, call *cf.Call, res *route.Copying) error {
		if *res == (route.Copying{}) { // or else it goes on, as in an N-blade
			*res = op
		}
		read := &cf.Call{Caller: call.Caller, Snapshot: source.snapshot}
		return l.Router.Copy(
			route.Place{Volume: cl.cluster.DB.Map().Volume(source.volume), Call: read, File: from, Offset: at},
			route.Place{Volume: v, Call: call, File: to, Offset: offset}, res)
	})
	return res.Done, err
}

func (cl *Client) clone(from, to cf.FileID) error {
	_, err := cl.copyFrom(cl, from, 0, to, 0, route.Copying{Clone: true})
	return err
}

func (w *Workload) newFile(cl *Client, name string, data []byte) cf.FileID {
	file, err := cl.Create(name)
	w.Must(err)
	_, err = cl.Write(file, 0, data)
	w.Must(err)
	return file
}

// extents returns where a file has data, by Seek.
func (w *Workload) extents(cl *Client, file cf.FileID) (all []route.Extent) {
	for at := uint64(0); ; {
		first, err := cl.seek(file, at, true)
		w.Must(err)
		at, err = cl.seek(file, first, false)
		if w.Must(err); at == first {
			return all
		}
		all = append(all, route.Extent{Offset: first, Length: at - first})
	}
}

// expectSparse wants a file to have some bytes, only zeros in its holes, and to use the blocks between those.
func (w *Workload) expectSparse(cl *Client, name string, want []byte) {
	attr, rest := w.expectFile(cl, name, want), slices.Clone(want)
	var blocks uint64
	for _, e := range w.extents(cl, attr.ID) {
		clear(rest[e.Offset:e.End()])
		blocks += (e.Length + cf.BlockSize - 1) / cf.BlockSize
	}
	w.expect(bytes.Count(rest, []byte{0}) == len(rest), "%s has data in a hole", name)
	w.Await(10*time.Second, func() string { // a member may still have to report a cut
		if now, _ := cl.GetAttr(attr.ID); blocks-now.Used/cf.BlockSize > 1 { // the first block may be in the inode
			return fmt.Sprintf("%s uses %d bytes, and has %d blocks of data", name, now.Used, blocks)
		}
		return ""
	})
}

// modelled is some files of one mount, and the bytes that each should have.
type modelled struct {
	*Client
	files [3]cf.FileID
	bytes [3][]byte
}

func (m *modelled) put(i int, offset uint64, data []byte) {
	if len(data) > 0 {
		m.bytes[i] = append(slices.Clone(m.bytes[i]), make([]byte, max(0, int(offset)+len(data)-len(m.bytes[i])))...)
		copy(m.bytes[i][offset:], data)
	}
}

func (w *Workload) anyRange(size int, aligned bool) (offset, length uint64) {
	offset = w.Rand.Uint64N(uint64(size)) * uint64(min(w.Rand.IntN(3), 1))
	if aligned {
		offset -= offset % []uint64{cf.BlockSize, StripeWidth}[w.Rand.IntN(2)]
	}
	if length = uint64(size) - offset; w.Chance(0.6) {
		if length = 1 + w.Rand.Uint64N(min(length, []uint64{150, 20000, mib}[w.Rand.IntN(3)])); aligned {
			length = min((length+cf.BlockSize-1)/cf.BlockSize*cf.BlockSize, uint64(size)-offset)
		}
	}
	return offset, length
}

// changeRange makes one random change of a file, from any of some mounts.
func (w *Workload) changeRange(m *modelled, i int, sources []*modelled) {
	const most = mib / 2
	file := m.files[i]
	offset, length := w.anyRange(most, false)
	switch choice := w.Rand.IntN(10); choice {
	case 0, 1:
		data := w.numbered(int(length))
		_, err := m.Write(file, offset, data)
		w.Must(err)
		m.put(i, offset, data)
	case 2:
		_, err := m.Truncate(file, offset)
		w.Must(err)
		m.bytes[i] = append(slices.Clone(m.bytes[i]), make([]byte, offset)...)[:offset]
	case 3:
		w.Must(m.allocate(file, offset, length))
		m.put(i, uint64(len(m.bytes[i])), make([]byte, max(0, int(offset+length)-len(m.bytes[i]))))
	case 4, 5:
		w.Must(m.deallocate(file, offset, length))
		m.put(i, offset, make([]byte, max(0, min(int(length), len(m.bytes[i])-int(offset)))))
	default:
		source, j := sources[w.Rand.IntN(len(sources))], w.Rand.IntN(3)
		if len(source.bytes[j]) == 0 {
			return
		}
		op, at := route.Copying{Clone: source.volume == m.volume && w.Chance(0.5)}, uint64(0)
		aligned := op.Clone || w.Chance(0.5)
		offset, _ = w.anyRange(most, aligned)
		if at, op.Length = w.anyRange(min(most, len(source.bytes[j])), aligned); choice > 7 {
			at, offset, op.Length = 0, 0, uint64(len(source.bytes[j]))
		}
		if source == m && i == j && m.Holder.Client != 0 && op.Length%cf.BlockSize != 0 {
			return // as a new request it is invalid, once its first attempt has moved the source's end
		}
		done, err := m.copyFrom(source.Client, source.files[j], at, file, offset, op)
		if source == m && i == j && (!op.Clone || max(at, offset)-min(at, offset) < op.Length) {
			w.expect(errors.Is(err, cf.ErrInvalid), "copying a range onto itself gave %v", err)
			return
		}
		w.expect(err == nil && done == op.Length, "%+v from %d to %d copied %d bytes: %v", op, at, offset, done, err)
		m.put(i, offset, source.bytes[j][at:at+done])
	}
}

func TestRangesFollowAModel(t *testing.T) {
	for _, stripes := range []int{1, 4} {
		t.Run(fmt.Sprint(stripes, " stripes"), func(t *testing.T) {
			shape := threeNodes()
			shape.Volumes, shape.Stripes, shape.LogWindow, shape.DiskBytes = 2, stripes, 64<<10, []uint64{128 * mib}
			play(t, shape, func(w *Workload, cl *Client) {
				live, other := &modelled{Client: cl}, &modelled{Client: cl.In(2, 0)}
				for i := range live.files {
					live.files[i], other.files[i] = w.newFileOn(cl, i/2*(stripes-1), fmt.Sprint(i), nil), w.newFile(other.Client, fmt.Sprint(i), nil)
				}
				sources := []*modelled{live, other, live}
				for step := range 120 {
					m, i := sources[w.Rand.IntN(3)], w.Rand.IntN(3)
					switch n, last := w.Nodes[step/40%3], sources[len(sources)-1]; step % 40 {
					case 10:
						sources = append(sources, &modelled{cl.In(1, w.Snapshot(fmt.Sprint("s", step))), live.files, live.bytes})
					case 15:
						w.CutPower(n)
					case 30:
						w.Start(n) // it has to catch up by difference
						w.AwaitHealth()
					case 35:
						if w.MustDo(fileRequest(last.snapshot, live.files[i], fmt.Sprint(i))); step > 80 {
							w.MustDo(&vldb.RestoreVolume{Volume: 1, Snapshot: last.snapshot})
							live.bytes = last.bytes
						}
						live.bytes[i] = last.bytes[i]
					}
					w.changeRange(m, i, sources)
					w.expectSparse(m.Client, fmt.Sprint(i), m.bytes[i])
				}
				for _, m := range sources {
					for i := range m.files {
						w.expectSparse(m.Client, fmt.Sprint(i), m.bytes[i])
					}
				}
				w.CheckCopies()
				w.DeleteEverything()
			})
		})
	}
}

func TestAHugeSparseFileCostsNoCallPerStripe(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		var want []route.Extent
		for i := range uint64(3) { // one on each member
			want = append(want, route.Extent{Offset: (i+1)*3<<50 + i*StripeWidth, Length: 2 * cf.BlockSize})
			w.write(cl, want[i].Offset, make([]byte, want[i].Length)) // zeros that were written are data
		}
		began, twin := w.Now(), w.newFile(cl, "twin", nil)
		w.expect(slices.Equal(w.extents(cl, w.file), want), "the data is at %v", w.extents(cl, w.file))
		done, err := cl.copyFrom(cl, w.file, 1, twin, 1, route.Copying{})
		w.expect(err == nil && done == want[2].End()-1 && slices.Equal(w.extents(cl, twin), want), "copied %d bytes to %v: %v", done, w.extents(cl, twin), err)
		for _, e := range want {
			before := w.attr(cl)
			w.Must(cl.deallocate(w.file, e.Offset, 1))
			after := w.attr(cl)
			w.expect(after.Change > before.Change && after.Mtime > before.Mtime && after.Used == before.Used, "%+v became %+v", before, after)
		}
		w.Must(cl.deallocate(w.file, 0, 1<<64-1))
		attr := w.attr(cl)
		w.expect(attr.Used == 0 && attr.Size == want[2].End() && w.Now()-began < 2*time.Second, "after %v it is %+v", w.Now()-began, attr)
	})
}

func TestAllocatedSpaceIsKeptForItsFile(t *testing.T) {
	const size = 8 << 30
	shape := threeNodes()
	shape.VolumeBytes = size + 2*mib
	play(t, shape, func(w *Workload, cl *Client) {
		data := w.numbered(mib)
		for i := range uint64(120) { // too scattered for one step
			w.write(cl, (i+1)*3*mib, data[:8])
		}
		w.write(cl, 0, data)
		before, other := w.bytesOnDisks(), w.newFile(cl, "other", nil)
		w.expect(errors.Is(cl.allocate(other, 0, 2*size), cf.ErrNoSpace), "more than the volume was allocated")
		w.Must(cl.allocate(w.file, 0, size))
		attr, took := w.attr(cl), w.bytesOnDisks()-before
		w.expect(attr.Size == size && attr.Used == size && took < 24*mib, "it took %d bytes, and is %+v", took, attr)
		w.expect(errors.Is(cl.clone(w.file, other), cf.ErrNoSpace), "a clone went over the volume's size")
		var err error
		for at := uint64(0); err == nil; at += StripeWidth {
			_, err = cl.Write(other, at, data[:StripeWidth])
			w.expect(at <= 2*mib && (err == nil || errors.Is(err, cf.ErrNoSpace)), "at %d: %v", at, err)
		}
		w.write(cl, size/2+5, data)
		got, _, err := cl.Read(w.file, 0, mib)
		w.expect(err == nil && bytes.Equal(got, data), "the old data is gone: %v", err)
		w.Must(cl.deallocate(w.file, mib, size))
		w.Must(cl.allocate(other, 0, size))
		w.CheckCopies()
	})
}

func TestRangesKeepPermissions(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, root *Client) {
		user, data := w.NewClient(1), w.numbered(4*StripeWidth)
		user.Caller = cf.Credentials{UID: 7, GID: 7}
		own := w.newFile(user, "own", data[:cf.BlockSize])
		w.write(root, 0, data)
		_, err := root.Change(&cf.SetAttr{File: w.file, Attr: cf.NewAttr{Fields: cf.SetMode, Mode: 0o600}})
		w.Must(err)
		for _, at := range []uint64{0, StripeWidth} {
			_, seek := user.seek(w.file, at, true)
			_, from := user.copyFrom(user, w.file, at, own, at, route.Copying{Clone: true})
			_, to := user.copyFrom(user, own, 0, w.file, at, route.Copying{Clone: true})
			for i, err := range []error{seek, from, to, user.allocate(w.file, at, 8), user.deallocate(w.file, at, 8)} {
				w.expect(errors.Is(err, cf.ErrAccess), "at %d, a stranger's call %d gave %v", at, i, err)
			}
		}
		w.expectFile(root, "shared", data)
		w.expectFile(root, "own", data[:cf.BlockSize])
	})
}

func TestClonesTakeNoSpaceOnDisk(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		data := w.numbered(mib - 5)
		w.write(cl, 0, data)
		old, before := cl.In(1, w.Snapshot("s")), w.bytesOnDisks()
		for i, source := range []*Client{cl, cl, old, old} { // in turn alike and unlike in layout
			file := w.newFile(cl, fmt.Sprint(i), nil)
			_, err := cl.copyFrom(source, w.file, 0, file, 0, route.Copying{Clone: i < 3})
			w.Must(err)
			attr := w.expectFile(cl, fmt.Sprint(i), data)
			w.expect(attr.Used == mib && (attr.Layout != cf.Layout{}) == (i%2 == 0), "clone %d is %+v", i, attr)
			_, err = cl.copyFrom(source, w.file, StripeWidth, file, StripeWidth, route.Copying{Clone: true})
			w.Must(err)
		}
		took := w.bytesOnDisks() - before
		w.expect(took < mib, "three copies of four clones of 1 MiB took %d bytes", took)
		w.Must(cl.Remove("shared"))
		w.MustDo(fileRequest(w.Snapshot("later"), w.mustFind(cl, "0"), "restored"))
		w.expectFile(cl, "restored", data)
		w.CheckCopies()
	})
}

func (w *Workload) mustFind(cl *Client, name string) cf.FileID {
	file, err := cl.Lookup(name)
	w.Must(err)
	return file
}

// A writer stamps the source's stripes in order, so at any instant they hold at most two stamps, the newer first.
func TestACloneIsOfOneInstantThroughCrashes(t *testing.T) {
	for _, shape := range []Shape{oneCopy(), threeNodes()} {
		t.Run(fmt.Sprint(shape.Copies, " copies"), func(t *testing.T) {
			play(t, shape, func(w *Workload, cl *Client) {
				const stripes = 4
				writer, other, empty := w.NewClient(1), w.NewClient(2), w.bytesOnDisks()
				for round := range 30 {
					name := fmt.Sprint("clone", round)
					source, target := w.newFile(cl, "source", w.numbered(stripes*StripeWidth)), w.newFileOn(cl, round/2%3, name, w.Pattern(round%2*2*StripeWidth))
					stamp := func(n byte) (err error) {
						for i := uint64(0); i < stripes && err == nil; i++ {
							_, err = writer.Write(source, i*StripeWidth, []byte{n})
						}
						return err
					}
					w.Must(stamp(1))
					var err error
					var snapshot cf.SnapshotID
					tail, moment := w.Pattern(8), time.Duration(round/3)*2000*time.Microsecond
					sched.Each(w.Outside, 4, func(role int) {
						switch role {
						case 0:
							for err = cf.ErrRestless; errors.Is(err, cf.ErrRestless); {
								err = cl.clone(source, target)
							}
						case 1:
							w.Outside.Sleep(moment)
							w.Kill(w.Nodes[round%3])
							w.Outside.Sleep(300 * time.Millisecond)
							w.Start(w.Nodes[round%3])
						case 2:
							if w.Outside.Sleep(w.Between(0, 10*time.Millisecond)); round%5 == 0 {
								w.Must(writer.Remove("source"))
							} else {
								w.Must(stamp(2))
							}
						case 3:
							if w.Outside.Sleep(w.Between(0, 20*time.Millisecond)); round%4 == 0 {
								snapshot = w.Snapshot(name)
							}
						}
					})
					if errors.Is(err, cf.ErrStale) && round%5 == 0 {
						attr, err := cl.GetAttr(target)
						w.expect(err == nil && attr.Size == uint64(round%2*2*StripeWidth), "round %d: a clone that failed left %+v", round, attr)
					} else {
						got, _, readErr := cl.Read(target, 0, mib)
						w.expect(err == nil && readErr == nil && len(got) == stripes*StripeWidth, "round %d: %d bytes: %v, %v", round, len(got), err, readErr)
						stamps := []byte{got[3*StripeWidth], got[2*StripeWidth], got[StripeWidth], got[0]}
						w.expect(slices.IsSorted(stamps) && stamps[0] >= 1 && stamps[3] <= 2, "round %d: the clone has the stamps %v", round, stamps)
					}
					if snapshot != 0 {
						attr, err := cl.In(1, snapshot).GetAttr(target)
						w.expect(err == nil && attr.Used == attr.Size, "round %d: a snapshot has %+v: %v", round, attr, err)
					}
					_, err = other.Write(target, StripeWidth, tail) // which a stage that was left would hold up
					w.Must(err)
					w.AwaitHealth()
					w.RemoveAll(cl)
				}
				w.DeleteSnapshots()
				w.AwaitImages()
				left := w.bytesOnDisks() - empty
				w.CheckCopies()
				w.expect(left < uint64(shape.Copies)*mib/2, "%d bytes are still in use", left)
			})
		})
	}
}

func TestACloneKeepsAWriteBeyondItsEnd(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		data, tail, writer := w.numbered(4*StripeWidth), w.Pattern(8), w.NewClient(1)
		w.write(cl, 0, data)
		for round := range 40 {
			name := fmt.Sprint(round)
			target := w.newFile(cl, name, nil)
			sched.Each(w.Outside, 2, func(role int) {
				if role == 0 {
					w.Must(cl.clone(w.file, target))
					return
				}
				w.Outside.Sleep(time.Duration(round) * 400 * time.Microsecond)
				_, err := writer.Write(target, 4*StripeWidth, tail)
				w.Must(err)
			})
			w.expectSparse(cl, name, slices.Concat(data, tail))
		}
	})
}

func TestAStageIsFreedWhenItsHomeHasForgottenIt(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		target, before := w.newFile(cl, "target", nil), w.bytesOnDisks()
		w.write(cl, 0, w.numbered(3*mib))
		for _, m := range w.Volume().Members[1:] {
			w.On(w.Node(m.Copies[0]), time.Second, func(l *Life) {
				w.Must(l.Blade.Stage(&cf.Call{Member: m.ID}, &cf.Stage{File: target, Ticket: cf.Ticket{Term: 1, Count: 1}, Original: cf.Original{File: w.file}, Size: 3 * mib}))
			})
		}
		w.Must(cl.Remove("shared"))
		left := w.bytesOnDisks() - before
		w.expect(left < mib, "%d bytes are still in use", left)
	})
}

// meddle runs once for each of the first few attempts at a clone, when the home has staged its part and the last member has not.
func (w *Workload) meddle(attempts int, do func()) {
	w.AtMoment = func(m Moment) {
		if m.Step == "Stage" && !m.After && m.Member == w.Volume().Members[2].ID && attempts > 0 {
			attempts--
			do()
		}
	}
}

func TestACloneStartsOverIfItsOriginalChanges(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		var data []byte
		writer, target := w.NewClient(1), w.newFile(cl, "target", nil)
		rewrite := func() {
			data = w.numbered(3 * StripeWidth)
			w.write(writer, 0, data)
		}
		rewrite()
		w.meddle(3, rewrite)
		err := cl.clone(w.file, target)
		w.expect(errors.Is(err, cf.ErrRestless), "cloning a file that keeps changing gave %v", err)
		w.expectFile(cl, "target", nil)
		w.meddle(1, rewrite)
		w.Must(cl.clone(w.file, target))
		w.expectFile(cl, "target", data)
		w.meddle(3, rewrite)
		_, err = cl.copyFrom(cl, w.file, 0, target, 0, route.Copying{}) // which goes on stripe by stripe
		w.Must(err)
		w.expectFile(cl, "target", data)
		w.meddle(1, func() { w.Must(writer.Remove("shared")) })
		err = cl.clone(w.file, target)
		w.expect(errors.Is(err, cf.ErrStale), "cloning a file that was removed gave %v", err)
		w.expectFile(cl, "target", data)
	})
}

// The stages of a clone that gave up hold up the copy for a moment, which must not make it start another.
func TestACopyGivesUpCloningARestlessFileOnce(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		writer, target, data, attempts := w.NewClient(1), w.newFile(cl, "target", nil), w.Pattern(8), 0
		w.write(cl, 4*StripeWidth, data)
		w.meddle(30, func() {
			attempts++
			w.write(writer, 4*StripeWidth, data)
		})
		_, err := cl.copyFrom(cl, w.file, 0, target, 0, route.Copying{})
		w.expect(err == nil && attempts == 3, "after %d attempts at a clone: %v", attempts, err)
		w.expectSparse(cl, "target", append(make([]byte, 4*StripeWidth), data...))
	})
}

func TestACloneToTheEndOfItsOwnSourceOutlastsAFailover(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		w.RetransmitAfter = time.Minute
		data := w.numbered(3*StripeWidth - 8)
		w.write(cl, 0, data)
		cl.Avoid = w.Node(w.Volume().Members[2].Copies[0])
		w.Kill(cl.Avoid)
		_, err := cl.copyFrom(cl, w.file, 0, w.file, 3*StripeWidth, route.Copying{Clone: true})
		w.Must(err)
		w.expectFile(cl, "shared", slices.Concat(data, make([]byte, 8), data))
	})
}

func TestACopyCatchesUpWithMoreSharedBlocksThanItsDiskHas(t *testing.T) {
	for name, grow := range map[string]func(*Workload, *Client){
		"allocated": func(w *Workload, cl *Client) { w.Must(cl.allocate(w.file, 0, 100*mib)) },
		"cloned": func(w *Workload, cl *Client) {
			for i := range 25 {
				w.Must(cl.clone(w.file, w.newFile(cl, fmt.Sprint(i), nil)))
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			shape := threeNodes()
			shape.Volumes, shape.Stripes, shape.LogWindow, shape.DiskBytes = 2, 1, 64<<10, []uint64{64 * mib}
			play(t, shape, func(w *Workload, cl *Client) {
				other := cl.In(2, 0) // takes so much that not all of a disk would fit beside it
				filler := w.newFile(other, "filler", nil)
				for i := range uint64(28) {
					_, err := other.Write(filler, i*mib, w.Pattern(mib))
					w.Must(err)
				}
				w.Outside.Sleep(time.Second)
				cl.Avoid = w.Nodes[2]
				w.Kill(cl.Avoid)
				for i := range uint64(4) {
					w.write(cl, i*mib, w.numbered(mib))
				}
				grow(w, cl)
				w.Outside.Sleep(2 * time.Second)
				w.Start(cl.Avoid)
				w.AwaitHealth()
				w.CheckCopies()
			})
		})
	}
}
