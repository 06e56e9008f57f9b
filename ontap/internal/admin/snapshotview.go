package admin

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vod"
)

// measureTimeout bounds the time that a list spends on the space that deleting would free.
const measureTimeout = time.Minute

type snapshotView struct {
	Name        string        `json:"name"`
	ID          cf.SnapshotID `json:"id"`
	Time        time.Time     `json:"time"`
	Size        uint64        `json:"size_bytes"`
	Frees       *uint64       `json:"frees_bytes"`           // nil unless it was measured
	LockedUntil time.Time     `json:"locked_until,omitzero"` // zero once the lock has ended
	Schedule    string        `json:"schedule,omitempty"`
}

func viewOfSnapshot(s vod.MeasuredSnapshot) snapshotView {
	view := snapshotView{Name: s.Name, ID: s.ID, Time: timeOf(s.Time), Size: s.Bytes, Frees: s.Freed, Schedule: s.Schedule}
	if s.Locked(now()) {
		view.LockedUntil = timeOf(s.LockedUntil)
	}
	return view
}

type listSnapshotsRequest struct {
	Volume string `json:"volume" arg:"VOLUME"`
	Quick  bool   `json:"quick,omitempty" help:"do not measure the space that deleting each would free"`
}

type snapshotList []snapshotView

func (s *Service) listSnapshots(ctx context.Context, r *listSnapshotsRequest) (*snapshotList, error) {
	v, err := s.volume(r.Volume)
	if err != nil {
		return nil, err
	}
	list := make(snapshotList, 0, len(v.Snapshots))
	if r.Quick {
		for _, snapshot := range v.Snapshots {
			list = append(list, viewOfSnapshot(vod.MeasuredSnapshot{Snapshot: snapshot}))
		}
		return &list, nil
	}
	ctx, cancel := context.WithTimeout(ctx, measureTimeout)
	defer cancel()
	for _, snapshot := range s.VOD.Measure(ctx, v) {
		list = append(list, viewOfSnapshot(snapshot))
	}
	return &list, nil
}

func (l *snapshotList) Print(w io.Writer) {
	if len(*l) == 0 {
		fmt.Fprintln(w, "There are no snapshots. To take one: sheaf snapshot create VOLUME NAME")
		return
	}
	rows := [][]any{{"NAME", "TIME", "SIZE", "FREES", "LOCKED UNTIL", "SCHEDULE"}}
	for _, s := range *l {
		frees := "-"
		if s.Frees != nil {
			frees = vldb.FormatSize(*s.Frees)
		}
		rows = append(rows, []any{s.Name, formatTime(s.Time), vldb.FormatSize(s.Size), frees, formatTime(s.LockedUntil), cmp.Or(s.Schedule, "-")})
	}
	printTable(w, rows)
}

// protectionView is what a volume's view says of its snapshots.
type protectionView struct {
	Snapshots  int              `json:"snapshots"`
	Newest     *snapshotView    `json:"newest_snapshot,omitempty"`
	Origin     *originView      `json:"origin,omitempty"`
	Autodelete *vldb.Autodelete `json:"autodelete,omitempty"`
	Schedules  scheduleList     `json:"schedules,omitempty"` // only in `volume show`
}

// originView has an empty name for what has been deleted since.
type originView struct {
	Volume   string `json:"volume"`
	Snapshot string `json:"snapshot"`
}

func protectionOf(m *vldb.Map, v *vldb.Volume) protectionView {
	view := protectionView{Snapshots: len(v.Snapshots), Autodelete: v.Autodelete}
	if view.Snapshots > 0 {
		view.Newest = new(viewOfSnapshot(vod.MeasuredSnapshot{Snapshot: v.Snapshots[view.Snapshots-1]}))
	}
	if v.Origin == nil {
		return view
	}
	view.Origin = new(originView)
	if parent := m.Volume(v.Origin.Volume); parent != nil {
		view.Origin.Volume = parent.Name
		if s := parent.Snapshot(v.Origin.Snapshot); s != nil {
			view.Origin.Snapshot = s.Name
		}
	}
	return view
}

func (p *protectionView) rows() (rows [][]any) {
	switch o := p.Origin; {
	case o == nil:
	case o.Volume == "":
		rows = append(rows, []any{"Origin:", "a clone of a deleted volume"})
	case o.Snapshot == "":
		rows = append(rows, []any{"Origin:", "a clone of " + o.Volume + ", from a deleted snapshot"})
	default:
		rows = append(rows, []any{"Origin:", "a clone of " + o.Volume + ", from snapshot " + o.Snapshot})
	}
	count := fmt.Sprint(p.Snapshots)
	if p.Newest != nil {
		count += fmt.Sprintf(", the newest %s at %s", p.Newest.Name, formatTime(p.Newest.Time))
	}
	return append(rows, []any{"Snapshots:", count}, []any{"Autodelete:", describeAutodelete(p.Autodelete)})
}
