package nfs4

import (
	"context"
	"errors"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
	"github.com/sheafnas/sheaf/vldb"
)

const reviewEvery = 250 * time.Millisecond

// reviewLayouts recalls those that would be different if they were granted now. It calls no member. A new
// leader that this N-blade has not heard of shows when a data server refuses, and the client comes here.
func (s *state) reviewLayouts() {
	for sleep(s.ctx, reviewEvery) {
		if s.layouts.Load() == 0 {
			continue
		}
		var unsure []*vldb.Member
		for _, cl := range s.allClients() {
			unsure = append(unsure, cl.reviewLayouts(s.table.Map())...)
		}
		s.greetAll(s.ungreeted(s.table.Map(), unsure))
	}
}

// reviewLayouts returns the members whose leaders are not known to be data servers.
func (cl *client) reviewLayouts(m *vldb.Map) (unsure []*vldb.Member) {
	cl.mu.Lock()
	defer cl.mu.Unlock()
	if len(cl.layouts) == 0 {
		return nil
	}
	s, servers, outdated := cl.state, map[cf.MemberID]dataServer{}, map[*device]bool{}
	for _, d := range cl.devices {
		for i, id := range d.members {
			server, known := servers[id]
			if member := m.Member(id); !known && member != nil {
				server = s.serverFor(m, member, cl.name.server)
				if servers[id] = server; s.greetings.of(s.fs.Leader(member)).Port == 0 {
					unsure = append(unsure, member)
				}
			}
			if server != d.servers[i] {
				outdated[d] = true
			}
		}
	}
	for l := range cl.layouts {
		if outdated[l.device] && l.stopRecall == nil {
			cl.recallLayout(l)
		}
	}
	return unsure
}

// recallLayout sends CB_LAYOUTRECALL (RFC 8881, 20.3) until the client agrees, and forgets the layout after a lease.
// SEQUENCE does not tell of that, because Linux never frees a layout's stateid, and so would never clear the flag.
func (cl *client) recallLayout(l *layout) {
	s := cl.state
	s.layoutMetrics.recalled.Inc()
	l.id.seqid = following(l.id.seqid)
	id, file := l.id, l.file.file
	recall := callback{code: opCBLayoutRecall, refers: l.origin, args: func(w *xdr.Writer) {
		w.Uint32(filesLayout)
		w.Uint32(uint32(modeAny))
		w.Bool(true) // it has changed, so what is dirty should not go to its data servers
		w.Uint32(ofFile)
		putHandleTo(w, file)
		w.Uint64(0)
		w.Uint64(cf.ToTheEnd)
		w.Uint32(id.seqid)
		w.Fixed(id.other[:])
	}}
	ctx, stop := context.WithTimeout(cl.ctx, s.table.Lease())
	l.stopRecall = stop
	s.spawn(func() {
		defer stop()
		outcome := s.layoutMetrics.revoked
		if cl.disowns(ctx, recall) {
			outcome = s.layoutMetrics.returned
		}
		cl.mu.Lock()
		defer cl.mu.Unlock()
		if cl.layouts[l] && !cl.ended {
			cl.dropLayout(l)
			outcome.Inc()
		}
	})
}

// disowns reports true if the client answers a recall by saying that it has no such layout, and otherwise waits until ctx ends.
func (cl *client) disowns(ctx context.Context, recall callback) bool {
	for pause := firstRecallPause; ctx.Err() == nil; pause = min(2*pause, lastRecallPause) {
		switch _, err := cl.callBack(ctx, recall); {
		case err == nil:
			<-ctx.Done()
		case errors.Is(err, errNoMatchingLayout):
			return true
		default:
			sleep(ctx, pause)
		}
	}
	return false
}
