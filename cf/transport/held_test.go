package transport

import (
	"sync"
	"sync/atomic"
	"testing"

	"github.com/sheafnas/sheaf/cf"
)

// marked is a D-blade that holds every change, as it does for a snapshot.
type marked struct {
	cf.Blade
	held    atomic.Int32
	release chan struct{}
}

func (m *marked) Change(*cf.Call, cf.Change, *cf.Outcome) error {
	m.held.Add(1)
	<-m.release
	return nil
}

func (*marked) GetAttr(_ *cf.Call, file cf.FileID, res *cf.Attr) error {
	*res = cf.Attr{ID: file, Type: cf.Directory}
	return nil
}

func TestHeldChangesTakeNoCreditFromReads(t *testing.T) {
	a, b := pair(t)
	holder := &marked{release: make(chan struct{})}
	cf.NewSwitch(2, b, cf.NewControl(2, b)).Attach(holder)
	blade, err := cf.NewSwitch(1, a, cf.NewControl(1, a)).Blade(2)
	if err != nil {
		t.Fatal(err)
	}
	var writers sync.WaitGroup
	defer writers.Wait()
	defer close(holder.release)
	for range creditCalls + 1 {
		writers.Go(func() {
			if err := blade.Change(new(cf.Call), &cf.Write{Data: []byte("x")}, new(cf.Outcome)); err != nil {
				t.Errorf("a held write: %v", err)
			}
		})
	}
	eventually(t, "the changes have spent their credit", func() bool { return holder.held.Load() == creditCalls })
	var attr cf.Attr
	if err := blade.GetAttr(new(cf.Call), cf.Root, &attr); err != nil || attr.ID != cf.Root {
		t.Errorf("a read got %+v: %v", attr, err)
	}
}
