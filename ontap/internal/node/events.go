package node

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/logbook"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/vldb"
)

// repairsEvery bounds how often a node tells of the blocks that it has repaired.
const repairsEvery = time.Minute

func (n *Node) openLogbook() {
	n.Admin.Logbook = logbook.Open(logbook.Config{Dir: n.dir.Logbook(), Node: n.name, Now: time.Now, Log: n.log, Metrics: n.metrics})
	n.fileAudit = admin.FileAudit{Logbook: n.Admin.Logbook, File: cmp.Or(n.settings.File, "defaults")}
	n.background.Go(func() { n.Admin.Logbook.Run(n.life) })
}

func (n *Node) name() string {
	if node := n.db.Map().Node(n.db.Identity().Node); node != nil {
		return node.Name
	}
	return cmp.Or(n.settings.Node.Name, "this node")
}

func (n *Node) othersUp() (up []cf.NodeID) {
	for _, node := range n.db.Map().Nodes {
		if node.ID != n.id && n.members.Up(node.ID) {
			up = append(up, node.ID)
		}
	}
	return up
}

// raise records events, and tells the log and the listeners.
func (n *Node) raise(events ...logbook.Event) {
	levels := map[logbook.Severity]slog.Level{logbook.Warning: slog.LevelWarn, logbook.Critical: slog.LevelError}
	for _, e := range n.Admin.Logbook.Raise(events...) {
		n.log.Log(context.Background(), levels[e.Severity], "event", "kind", e.Kind, "subject", e.Subject, "text", e.Text)
		for _, listener := range n.onEvent {
			listener(e)
		}
	}
}

func (n *Node) tell(kind logbook.Kind, subject, text string) {
	n.raise(logbook.Event{Kind: kind, Severity: logbook.Info, Subject: subject, Text: text})
}

// startEvents follows listen, and comes before the wait for a quorum, whose lack is an event.
func (n *Node) startEvents() error {
	n.Admin.Logbook.Share(n.control, n.othersUp)
	name := n.name()
	if node := n.db.Map().Node(n.id); node != nil && node.Untried {
		n.tell(logbook.NodeJoined, name, name+" has joined the cluster")
	}
	text := fmt.Sprintf("%s has started, with release %s", name, admin.Version())
	if n.crashed(name) {
		text += "; its last run did not end in an orderly stop"
	}
	n.tell(logbook.NodeStarted, name, text)
	n.background.Go(n.soundAlarms)
	known := n.db.Map()
	n.background.Go(func() { n.followAddresses(known) })
	n.atStop = func() { n.tell(logbook.NodeStopped, name, name+" is stopping: "+n.Err().Error()) }
	return nil
}

func (n *Node) crashed(name string) (crashed bool) {
	for e := range n.Admin.Logbook.History().Events {
		if e.Subject == name && (e.Kind == logbook.NodeStarted || e.Kind == logbook.NodeStopped || e.Kind == logbook.NodeJoined) {
			crashed = e.Kind == logbook.NodeStarted
		}
	}
	return crashed
}

func (n *Node) soundAlarms() {
	var alarm logbook.Alarm
	var repairs repairs
	var look lookout
	for n.pause(n.scene().interval(surveyPerMember)) {
		scene := n.scene()
		if !look.due(time.Now(), scene) {
			continue
		}
		observed := n.Admin.Observe(n.life, n.db.Leads)
		// What earlier leaders have said. A calm look says nothing: a condition has to last, and a fact changes the map.
		if observed.Complete && !look.calm(scene) {
			n.Admin.Logbook.Fetch(n.life)
		}
		if n.life.Err() == nil {
			n.raise(alarm.Step(time.Now(), n.Admin.Logbook.History(), observed)...)
			n.tellOfRepairs(&repairs)
		}
		look = lookout{scene, time.Now(), observed.Settled && !alarm.Waiting()}
	}
}

// repairs is what a node has told of its repairs since it started.
type repairs struct {
	blocks uint64
	at     time.Time
}

func (n *Node) tellOfRepairs(told *repairs) {
	if n.dblade == nil || time.Since(told.at) < repairsEvery {
		return
	}
	if blocks, name := n.dblade.Status().Repaired, n.name(); blocks > told.blocks {
		n.raise(logbook.Event{
			Kind: logbook.BlocksRepaired, Severity: logbook.Warning, Subject: name,
			Text:   fmt.Sprintf("%s has repaired %s from other copies", name, plain.Count(blocks-told.blocks, "damaged block", "damaged blocks")),
			Remedy: "nothing is lost, but the disk may be failing: look at the kernel's log on " + name + ", and run `sheaf volume check` on its volumes",
		})
		*told = repairs{blocks, time.Now()}
	}
}

// followAddresses tells of each floating address that is given to this node.
func (n *Node) followAddresses(known *vldb.Map) {
	for {
		changed, last := n.db.Changed(), known.Addresses
		known = n.db.Map()
		var events []logbook.Event
		for _, a := range known.Addresses {
			unmoved := func(old *vldb.Address) bool { return old.Prefix.Addr() == a.Prefix.Addr() && old.Moves == a.Moves }
			if a.Holder != n.id || slices.ContainsFunc(last, unmoved) {
				continue
			}
			// One that no node can serve goes round and round, and would fill the log.
			if !n.Admin.Logbook.History().Open(logbook.Topic{Kind: logbook.AddressUnserved, Subject: a.Prefix.Addr().String()}) {
				events = append(events, logbook.Event{
					Kind: logbook.AddressMoved, Severity: logbook.Info, Subject: a.Prefix.Addr().String(),
					Text: fmt.Sprintf("the floating address %s has moved to %s", a.Prefix.Addr(), n.name()),
				})
			}
		}
		n.raise(events...)
		select {
		case <-changed:
		case <-n.life.Done():
			return
		}
	}
}

func (n *Node) snapshotExpended(volume, snapshot, node string) {
	n.raise(logbook.Event{
		Kind: logbook.SnapshotExpended, Severity: logbook.Warning, Subject: volume,
		Text:   fmt.Sprintf("snapshot %s of volume %s was deleted, because space runs low on %s", snapshot, volume, node),
		Remedy: "to keep more snapshots, delete files or add a node; `sheaf volume autodelete` sets the threshold",
	})
}
