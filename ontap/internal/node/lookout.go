package node

import (
	"time"

	"github.com/sheafnas/sheaf/vldb"
)

// A survey measures every member, so a large cluster is surveyed less often. One that
// is calm is surveyed so seldom that this takes under a thousandth of a processor.
const (
	surveyEvery     = time.Second
	surveyPerMember = 3 * time.Millisecond
	calmPerMember   = 50 * time.Millisecond
	maxCalm         = 30 * time.Second
)

// scene is what a node knows of the cluster without asking.
type scene struct {
	known         *vldb.Map // which any change replaces
	othersUp      int
	quorum, leads bool
}

func (n *Node) scene() scene {
	return scene{n.db.Map(), len(n.othersUp()), n.members.Current(), n.db.Leads()}
}

func (s scene) interval(perMember time.Duration) time.Duration {
	interval := surveyEvery
	for _, v := range s.known.Volumes {
		interval += time.Duration(len(v.Members)) * perMember
	}
	return interval
}

// lookout decides when a node looks for events.
type lookout struct {
	last    scene
	at      time.Time
	settled bool // the last look left nothing to follow
}

// calm reports whether nothing suggests that there is news.
func (l *lookout) calm(s scene) bool { return l.settled && s == l.last }

func (l *lookout) due(now time.Time, s scene) bool {
	return !l.calm(s) || now.Sub(l.at) >= min(s.interval(calmPerMember), maxCalm)
}
