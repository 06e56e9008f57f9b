package sim

import (
	"errors"
	"fmt"
	"testing"

	"github.com/sheafnas/sheaf/cf"
)

// fillUp writes to the first stripe of new files in a directory until one is refused.
func (g *garden) fillUp(dir cf.FileID, prefix string, bytes int) {
	var err error
	for i, data := 0, g.Pattern(bytes); err == nil; i++ {
		var res cf.Outcome
		if res, err = g.cl.Change(&cf.Create{Dir: dir, Name: fmt.Append(nil, prefix, i), Type: cf.Regular}); err == nil {
			_, err = g.cl.Write(res.File.After.ID, 0, data)
		}
	}
	g.expect(errors.Is(err, cf.ErrNoSpace), "filling: %v", err)
}

// A snapshot keeps what deletes would free, so they use up the reserve, here between a share and its release.
func TestAHoldEndsOnAnAggregateThatRefusesDeletes(t *testing.T) {
	for _, step := range []string{"Release", "Inquire"} {
		t.Run(step, func(t *testing.T) {
			shape := threeNodes()
			shape.Copies, shape.DiskBytes, shape.SplitBlocks = 1, []uint64{32 * mib}, 1000
			play(t, shape, func(w *Workload, cl *Client) {
				g := &garden{Workload: w, cl: cl}
				a := g.mkdirOn(1, cf.Root, "a")
				file, full := g.do(&cf.Create{Dir: a, Name: []byte("f"), Type: cf.Regular}), a
				if step == "Inquire" {
					full = cf.Root // the lead's
				}
				var kept []cf.FileID
				for i := range 800 {
					kept = append(kept, g.do(&cf.Create{Dir: full, Name: fmt.Append(nil, i), Type: cf.Regular}))
					_, err := cl.Write(kept[i], 0, w.Pattern(cf.BlockSize))
					w.Must(err)
				}
				w.Snapshot("keeps")
				g.fillUp(full, "ballast", StripeWidth)

				exhaust := func() {
					var err error
					for other := w.NewClient(1); err == nil && len(kept) > 0; kept = kept[1:] {
						_, err = other.Truncate(kept[0], cf.BlockSize-1)
					}
					w.expect(errors.Is(err, cf.ErrNoSpace), "the reserve has lasted: %v", err)
				}
				w.AtSpan = func(m SpanMoment) {
					if m.Step != "Share" || !m.After {
						return
					}
					w.AtSpan = nil
					if exhaust(); step == "Inquire" {
						w.Kill(w.Nodes[0])
						w.Start(w.Nodes[0])
					}
				}
				_, err := cl.Change(&cf.Rename{Dir: cf.Root, Name: []byte("a"), ToDir: cf.Root, ToName: []byte("b")})
				w.expect(err == nil || step == "Inquire" && errors.Is(err, cf.ErrNoSpace), "renaming: %v", err)
				found, err := cl.LookupIn(a, "f")
				w.expect(err == nil && found.File.ID == file, "the directory is not served: %v", err)
				w.CheckCopies()
			})
		})
	}
}

func TestARefusalForSpaceOnAnotherMemberIsTheRequestsAnswer(t *testing.T) {
	shape := threeNodes()
	shape.VolumeBytes = mib
	play(t, shape, func(w *Workload, cl *Client) {
		g := &garden{Workload: w, cl: cl}
		a, empty := g.mkdirOn(0, cf.Root, "a"), g.mkdirOn(1, cf.Root, "empty")
		g.do(&cf.Create{Dir: a, Name: []byte("f"), Type: cf.Regular})
		g.fillUp(a, "large", StripeWidth)
		g.fillUp(a, "small", 1)
		rename := &cf.Rename{Dir: a, Name: []byte("f"), ToDir: empty, ToName: []byte("f")}
		before := *cl.request
		_, err := cl.Change(rename)
		w.expect(errors.Is(err, cf.ErrNoSpace), "renaming into a directory without a block: %v", err)
		_, err = w.NewClient(1).Change(&cf.Remove{Dir: a, Name: []byte("large0")})
		w.Must(err)
		*cl.request = before
		_, err = cl.Change(rename)
		w.expect(errors.Is(err, cf.ErrNoSpace), "a late copy of the request got: %v", err)
		g.do(rename)
	})
}
