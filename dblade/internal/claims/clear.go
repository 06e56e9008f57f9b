package claims

import (
	"maps"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	// coolOff is how long a file gets no delegation after a recall.
	coolOff = 30 * time.Second
	// maxNoted bounds the files of a member that are remembered as recalled, and as watched.
	maxNoted = 4096
)

// clear drops the claims of an obstacle that are void or have come back, and returns the others.
func (a *Arbiter) clear(rows []member.Row) error {
	var void []bool
	if rows[0].Kind.IsDelegation() {
		void = a.recall(rows)
	} else {
		void = a.contest(rows)
	}
	var gone, left []member.Row
	for i, w := range rows {
		if void[i] {
			gone = append(gone, w)
		} else {
			left = append(left, w)
		}
	}
	if err := a.drop(gone); err != nil || left == nil {
		return err
	}
	return &member.Obstacle{Rows: left}
}

func (a *Arbiter) drop(rows []member.Row) error {
	if len(rows) == 0 {
		return nil
	}
	var op cf.DropClaims
	for i := range rows {
		op.Claims = append(op.Claims, rows[i].Ref())
	}
	if err := a.tell(&op); err != nil {
		return err
	}
	a.Dropped.Add(uint64(len(rows)))
	for i := range rows {
		a.wakeWatchers(rows[i].File)
	}
	return nil
}

func (a *Arbiter) tell(change cf.Change) error { return a.member.Tell(a.now(), change) }

// contest reports for each claim whether it is void, now that expired holders have been ended.
func (a *Arbiter) contest(rows []member.Row) []bool {
	m, void := a.Volumes.Map(), make([]bool, len(rows))
	byJudge := map[cf.NodeID][]int{}
	for i := range rows {
		record := m.Client(rows[i].Holder.Client)
		switch {
		case m.Voids(rows[i].Holder):
			void[i] = true
		case record == nil || record.Protocol == vldb.NLM:
		case record.Lapsed:
			byJudge[0] = append(byJudge[0], i)
		default:
			byJudge[record.Node] = append(byJudge[record.Node], i)
		}
	}
	for _, judge := range slices.Sorted(maps.Keys(byJudge)) {
		var holders []cf.Holder
		for _, i := range byJudge[judge] {
			holders = append(holders, rows[i].Holder)
		}
		if verdicts := a.askJudge(m, judge, holders); len(verdicts) == len(holders) {
			for n, i := range byJudge[judge] {
				void[i] = verdicts[n]
			}
		}
	}
	return void
}

// askJudge returns nil if it got no answer. Zero stands for any N-blade, since all can dismiss a lapsed client.
func (a *Arbiter) askJudge(m *vldb.Map, judge cf.NodeID, holders []cf.Holder) []bool {
	for _, n := range m.Nodes {
		if n.ID == judge || judge == 0 && n.Role.HasNBlade() {
			if verdicts, err := a.Holders.Holders(n.ID).Contest(a.Context, holders); err == nil {
				return verdicts
			}
		}
	}
	return nil
}

// recall asks for delegations of one file, and reports for each whether its holder no longer has it.
func (a *Arbiter) recall(rows []member.Row) []bool {
	a.noteRecall(rows[0].File)
	m, released := a.Volumes.Map(), make([]bool, len(rows))
	sched.Each(a.Scheduler, len(rows), func(i int) {
		w := &rows[i]
		if record := m.Client(w.Holder.Client); record == nil || record.Lapsed || m.Voids(w.Holder) {
			released[i] = a.contest(rows[i : i+1])[0]
		} else if done, err := a.Holders.Holders(record.Node).Recall(a.Context, cf.Held{FileRef: a.ref(w.File), Claim: w.Claim}); err == nil {
			released[i] = done
		}
	})
	return released
}

func (a *Arbiter) noteRecall(file cf.FileID) {
	if !a.coolsOff(file) {
		a.Recalls.Add(1)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.recalled) == maxNoted {
		clear(a.recalled)
	}
	a.recalled[file] = a.Scheduler.Now()
}

func (a *Arbiter) coolsOff(file cf.FileID) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	at, recalled := a.recalled[file]
	return recalled && a.Scheduler.Now()-at < coolOff
}

func (a *Arbiter) watch(file cf.FileID, node cf.NodeID) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.watchers) == maxNoted {
		clear(a.watchers) // they try again by themselves
	}
	if nodes := a.watchers[file.Inode]; !slices.Contains(nodes, node) && len(nodes) < cf.MaxNodes {
		a.watchers[file.Inode] = append(nodes, node)
	}
}

func (a *Arbiter) wakeWatchers(file cf.FileID) {
	a.mu.Lock()
	nodes := a.watchers[file.Inode]
	delete(a.watchers, file.Inode)
	a.mu.Unlock()
	for _, node := range nodes {
		a.Tasks.Go(func() { _ = a.Holders.Holders(node).Freed(a.Context, a.ref(file)) }) // likewise
	}
}
