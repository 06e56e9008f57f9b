package vod

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/mac"
	"github.com/sheafnas/sheaf/cf/sched"
)

const (
	// relabelPage is how many files are relabelled at the same time, so that they share flushes of the log.
	relabelPage = 64
	// MaxRelabelDepth bounds the levels of a tree, for each of which a page is kept in memory.
	MaxRelabelDepth = 2048
)

// Relabelling gives files a label. It leaves alone those that have it, so a run that was cut short can be repeated.
type Relabelling struct {
	Label         mac.Label
	Recursive     bool
	Seen, Changed atomic.Int64

	// labelled is a guard that is known to have the label, which spares most files the question.
	labelled atomic.Uint64
}

// Relabel gives a directory its label before it looks inside. So those who lose access lose it
// at once, and a file that is created during the walk has a creator whom the new label let in.
func (f *Files) Relabel(top cf.FileID, r *Relabelling) error {
	attr, err := f.relabelFile(cf.Attr{ID: top}, r)
	if err != nil || !r.Recursive || attr.Type != cf.Directory {
		return err
	}
	return f.relabelWithin(top, 1, r)
}

func (f *Files) relabelFile(attr cf.Attr, r *Relabelling) (cf.Attr, error) {
	r.Seen.Add(1)
	if attr.Guard != 0 && uint64(attr.Guard) == r.labelled.Load() {
		return attr, nil
	}
	if !attr.Valid() || attr.Guard.HasLabel() {
		now, err := f.Guard(attr.ID)
		if attr = now.Attr; err != nil {
			return attr, err
		}
		if now.Guard.Label == r.Label {
			r.labelled.Store(uint64(attr.Guard))
			return attr, nil
		}
	}
	_, err := f.Change(&cf.SetAttr{File: attr.ID, Attr: cf.NewAttr{Fields: cf.SetLabel, Label: r.Label}})
	if err == nil {
		r.Changed.Add(1)
	}
	return attr, err
}

func (f *Files) relabelWithin(dir cf.FileID, depth int, r *Relabelling) error {
	if depth > MaxRelabelDepth {
		return fmt.Errorf("the tree has more than %d levels: label its deeper parts by their own paths", MaxRelabelDepth)
	}
	for after := uint64(cf.FirstKey - 1); ; {
		page, err := f.List(dir, after, relabelPage)
		if err = cmp.Or(f.ctx.Err(), err); err != nil {
			return unlessGone(err)
		}
		entries, failures := page.Entries, make([]error, len(page.Entries))
		sched.Each(f.daemon.config.Sched, len(entries), func(i int) {
			var err error
			if entries[i].Attr, err = f.relabelFile(entries[i].Attr, r); unlessGone(err) != nil {
				failures[i] = fmt.Errorf("%q: %w", entries[i].Name, err)
			}
		})
		err = cmp.Or(failures...)
		for i := 0; i < len(entries) && err == nil; i++ {
			if after = entries[i].Cookie; entries[i].Attr.Type == cf.Directory {
				err = f.relabelWithin(entries[i].Attr.ID, depth+1, r)
			}
		}
		if err != nil || page.EOF {
			return err
		}
	}
}

// unlessGone passes over a file that a client has removed meanwhile.
func unlessGone(err error) error {
	if errors.Is(err, cf.ErrStale) {
		return nil
	}
	return err
}
