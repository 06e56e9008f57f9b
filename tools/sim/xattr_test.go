package sim

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// xattrs is the extended attributes that a file should have.
type xattrs map[string][]byte

// setXattrs changes a file by name and size, where a negative one removes, and returns what it has then.
func (w *Workload) setXattrs(cl *Client, file cf.FileID, had xattrs, sizes map[string]int) xattrs {
	has := xattrs{}
	maps.Copy(has, had)
	for _, name := range slices.Sorted(maps.Keys(sizes)) {
		var change cf.Change = &cf.RemoveXattr{File: file, Name: []byte(name)}
		if delete(has, name); sizes[name] >= 0 {
			has[name] = w.numbered(sizes[name])
			change = &cf.SetXattr{File: file, Name: []byte(name), Value: has[name]}
		}
		_, err := cl.Change(change)
		w.Must(err)
	}
	return has
}

func (w *Workload) expectXattrs(cl *Client, file cf.FileID, want xattrs) {
	list, err := sendHome(cl, file, func(b cf.Blade, c *cf.Call, res *cf.XattrList) error { return b.ListXattrs(c, file, 0, res) })
	w.expect(err == nil && len(list.Names) == len(want), "%d attributes, want %d: %v", len(list.Names), len(want), err)
	for _, x := range list.Names {
		got, err := sendHome(cl, file, func(b cf.Blade, c *cf.Call, res *cf.XattrValue) error { return b.GetXattr(c, file, x.Name, res) })
		value, exists := want[string(x.Name)]
		w.expect(err == nil && exists && bytes.Equal(got.Value, value), "attribute %q is wrong: %v", x.Name, err)
	}
}

func (w *Workload) expectDiff(from, to cf.SnapshotID, want ...string) {
	var lines []string
	var err error
	w.Outside.Sleep(2 * time.Second) // for every map
	w.On(w.Nodes[1], time.Minute, func(l *Life) {
		err = l.VOD.Diff(context.Background(), 1, from, to, func(d cf.Difference) error {
			lines = append(lines, fmt.Sprintf("%v %s", d.Kind, d.Path))
			return nil
		})
	})
	slices.Sort(lines)
	w.expect(err == nil && slices.Equal(lines, want), "the snapshots differ in %q, want %q: %v", lines, want, err)
}

func TestACopyThatWasAwayCatchesUpWithXattrs(t *testing.T) {
	playAlbum(t, threeNodes(), 8*cf.BlockSize, func(a *album) {
		away, large := a.Nodes[2], map[string]int{}
		for i := range 10 {
			large[fmt.Sprint("kept", i)] = cf.MaxXattrValue
		}
		first := a.setXattrs(a.cl, a.file, nil, large)
		first = a.setXattrs(a.cl, a.file, first, map[string]int{"small": 9, "grows": 9, "goes": 30000})
		before := a.take()
		a.Outside.Sleep(time.Second)
		a.Kill(away)
		second := a.setXattrs(a.cl, a.file, first, map[string]int{"grows": cf.MaxXattrValue, "goes": -1, "new": 100})
		during := a.take()
		root := a.setXattrs(a.cl, cf.Root, nil, map[string]int{"empty": 0, "large": cf.MaxXattrValue})
		a.MustDo(fileRequest(before, a.file, "restored"))
		a.Start(away)
		a.settle()
		a.expectReceived(away, 12*cf.MaxXattrValue) // a restored file comes whole, and is then shared
		a.expectSameSpace(away, a.Nodes[0])
		a.readThrough(away)
		restored, err := a.cl.Lookup("restored")
		a.Must(err)
		a.expectXattrs(a.cl, restored, first)
		a.expectXattrs(a.cl, a.file, second)
		a.expectXattrs(a.cl, cf.Root, root)
		a.expectXattrs(a.cl.In(1, before), a.file, first)
		a.expectXattrs(a.cl.In(1, during), a.file, second)
	})
}

func TestXattrsGoThroughSnapshotsClonesAndRestores(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		data := w.Pattern(96) // in the inode, where later attributes take its place
		w.write(cl, 0, data)
		old := w.setXattrs(cl, w.file, nil, map[string]int{"a": 8, "b": 20000})
		first := w.Snapshot("first")
		_, err := cl.Truncate(w.file, 0)
		w.Must(err)
		cut := w.Snapshot("cut")
		later := w.setXattrs(cl, w.file, old, map[string]int{"a": 200, "b": -1, "c": 5000})
		w.setXattrs(cl, cf.Root, nil, map[string]int{"d": 1})
		second := w.Snapshot("second")
		w.expectDiff(cut, second, "modified /", "modified /shared")
		_, err = cl.In(1, first).Change(&cf.RemoveXattr{File: w.file, Name: []byte("a")})
		w.expect(errors.Is(err, cf.ErrReadOnly), "a change of a snapshot gave %v", err)

		clone := cl.In(w.MustDo(&vldb.CloneVolume{Volume: 1, Snapshot: first, Name: "clone"}).Target, 0)
		cloned := w.setXattrs(clone, w.file, old, map[string]int{"b": 30000})
		w.MustDo(fileRequest(first, w.file, "shared"))
		w.expectXattrs(cl, w.file, old)
		w.expectData(cl, data)
		w.expectDiff(first, w.Snapshot("third"), "modified /")

		w.MustDo(&vldb.RestoreVolume{Volume: 1, Snapshot: second})
		w.expectXattrs(cl, w.file, later)
		w.expectXattrs(cl.In(1, first), w.file, old)
		w.expectXattrs(clone, w.file, cloned)
		w.AwaitHealth()
		w.CheckCopies()
	})
}
