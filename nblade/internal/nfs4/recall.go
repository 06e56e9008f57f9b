package nfs4

import (
	"context"
	"fmt"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

// The pauses between the attempts at a recall. The first is short, because a recall may overtake its grant.
const (
	firstRecallPause = 20 * time.Millisecond
	lastRecallPause  = time.Second
)

func (cl *client) delegationOf(file cf.FileRef) *delegation {
	if f := cl.files[fileKey{FileRef: file}]; f != nil {
		return f.delegation
	}
	return nil
}

// Recall implements holders.Agent.
func (cl *client) Recall(file cf.FileRef) (released bool) {
	cl.mu.Lock()
	defer cl.mu.Unlock()
	d := cl.delegationOf(file)
	if d != nil {
		cl.recall(d)
	}
	return d == nil
}

func (cl *client) recall(d *delegation) {
	switch {
	case !d.recalled.IsZero():
	case d.id.seqid == 0:
		d.recalled = time.Now() // borrow will see it
	default:
		cl.startRecall(d)
	}
}

// startRecall asks for a delegation until it is back, and revokes it if that takes a lease.
func (cl *client) startRecall(d *delegation) {
	s, id, file := cl.state, d.id, d.file.file
	d.recalled = time.Now()
	s.metrics.recalls.Inc()
	recall := callback{code: opCBRecall, refers: d.origin, args: func(w *xdr.Writer) {
		w.Uint32(id.seqid)
		w.Fixed(id.other[:])
		w.Bool(false) // the file is not being truncated, as far as we know
		putHandleTo(w, file)
	}}
	ctx, stop := context.WithCancel(cl.ctx)
	d.stopRecall = stop
	overdue := cl.lease.Deadline() // the client may have locks under it, and cannot return it during an outage
	s.spawn(func() {
		for pause := firstRecallPause; ctx.Err() == nil; pause = min(2*pause, lastRecallPause) {
			if _, err := cl.callBack(ctx, recall); err != nil {
				sleep(ctx, pause)
			} else {
				sleep(ctx, s.table.Lease()/4) // a client that has agreed may fail at returning it, and not try again
			}
		}
	})
	s.spawn(func() { // apart, so that a callback that hangs does not put it off
		defer stop()
		for pause, began := s.table.Lease(), time.Now(); sleep(ctx, pause); pause = firstRecallPause {
			if !overdue() {
				continue
			}
			if !cl.isHeldBack() || time.Since(began) > heldLeases*s.table.Lease() {
				break
			}
			overdue = cl.lease.Deadline()
		}
		cl.mu.Lock()
		defer cl.mu.Unlock()
		if d.file.delegation == d && cl.ctx.Err() == nil {
			s.log.Warn("revoked a delegation that a client did not return", "client", cl.address, "inode", d.file.key.File.Inode)
			cl.revoke(d, "unreturned")
		}
	})
}

// revoke leaves the stateid to a client that can free it (RFC 8881, 8.5). The home's next recall drops the claim.
func (cl *client) revoke(d *delegation, reason string) {
	cl.state.metrics.revocations.WithLabelValues(reason).Inc()
	if cl.minor == 0 || d.id.seqid == 0 {
		cl.dropDelegation(d)
	} else {
		cl.endDelegation(d)
		cl.setRevoked(&d.grant, errDelegRevoked)
	}
}

// Peek implements holders.Agent, with CB_GETATTR (RFC 8881, 10.4.3).
func (cl *client) Peek(ctx context.Context, ref cf.FileRef) (cf.Peeked, error) {
	cl.mu.Lock()
	d := cl.delegationOf(ref)
	if d == nil || d.id.seqid == 0 {
		cl.mu.Unlock()
		return cf.Peeked{}, nil
	}
	file, change := d.file.file, d.change
	cl.mu.Unlock()

	ctx, cancel := context.WithTimeout(ctx, callbackTimeout)
	defer cancel()
	asked := bitmapOf(attrChange, attrSize)
	result, err := cl.callBack(ctx, callback{code: opCBGetAttr, refers: d.origin, args: func(w *xdr.Writer) {
		putHandleTo(w, file)
		w.Uint32(1)
		w.Uint32(asked[0])
	}})
	given, values := readBitmap(&result), xdr.NewReader(result.Opaque())
	// Any that it adds unasked come after these two.
	peeked := cf.Peeked{Modified: values.Uint64() != change, Size: values.Uint64()}
	if err == nil && (given[0]&(1<<(attrSize+1)-1) != asked[0] || values.Failed() || peeked.Size > cf.MaxFileSize) {
		err = errBadXDR
	}
	if err != nil {
		return cf.Peeked{}, fmt.Errorf("ask a client for a file's size: %v: %w", err, cf.ErrUnavailable) //nolint:errorlint // the client's status is not ours
	}
	return peeked, nil
}
