package admin

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/value"
)

// A page of a diff is sent when it is full, or when a change comes after it has waited.
const (
	diffPageSize = 256
	diffPageWait = time.Second
)

type diffRequest struct {
	Volume string `json:"volume" arg:"VOLUME"`
	From   string `json:"from" arg:"FROM"`
	To     string `json:"to" arg:"TO"`
}

type differenceView struct {
	Change string     `json:"change"`
	Type   string     `json:"type"`
	Path   value.Path `json:"path"`
	To     value.Path `json:"to,omitempty"` // of a rename
}

var typeNames = map[cf.FileType]string{cf.Regular: "file", cf.Directory: "directory", cf.Symlink: "symlink"}

type diffPage []differenceView

func (s *Service) diffSnapshots(ctx context.Context, r *diffRequest, send func(*diffPage) error) error {
	v, from, err := s.snapshot(r.Volume, r.From)
	if err != nil {
		return err
	}
	to, err := snapshotOf(v, r.To)
	if err != nil {
		return err
	}
	page, sent := diffPage{}, time.Now()
	err = s.VOD.Diff(ctx, v.ID, from.ID, to.ID, func(d cf.Difference) error {
		page = append(page, differenceView{d.Kind.String(), cmp.Or(typeNames[d.Type], "special"), value.Path(d.Path), value.Path(d.To)})
		if len(page) < diffPageSize && time.Since(sent) < diffPageWait {
			return nil
		}
		err := send(&page)
		page, sent = page[:0], time.Now()
		return err
	})
	if err != nil {
		return err
	}
	return send(&page)
}

func (p *diffPage) Items() []any {
	items := make([]any, len(*p))
	for i, d := range *p {
		items[i] = d
	}
	return items
}

func (p *diffPage) Print(w io.Writer) {
	for _, d := range *p {
		if fmt.Fprintf(w, "%-8s  %-9s  %s", d.Change, d.Type, d.Path); d.To != "" {
			fmt.Fprintf(w, " -> %s", d.To)
		}
		fmt.Fprintln(w)
	}
}

type restoreFileRequest struct {
	Volume   string     `json:"volume" arg:"VOLUME"`
	Snapshot string     `json:"snapshot" arg:"NAME"`
	Path     value.Path `json:"path" arg:"PATH"`
	To       value.Path `json:"to,omitempty" value:"PATH" help:"where it goes, from the volume's root (default: where it was)"`
	Waiting
	Confirmation
}

type fileRestored struct {
	Volume   string     `json:"volume"`
	Snapshot string     `json:"snapshot"`
	Path     value.Path `json:"path"`
	To       value.Path `json:"to"`
	submitted
}

func (s *Service) restoreFile(ctx context.Context, r *restoreFileRequest) (*fileRestored, error) {
	v, snapshot, err := s.snapshot(r.Volume, r.Snapshot)
	if err != nil {
		return nil, err
	}
	restore, err := s.VOD.FileRequest(ctx, v.ID, snapshot.ID, string(r.Path), string(r.To))
	if err != nil {
		return nil, err
	}
	result := &fileRestored{Volume: v.Name, Snapshot: snapshot.Name, Path: r.Path, To: cmp.Or(r.To, r.Path)}
	if !r.Yes {
		return nil, Question(fmt.Sprintf("Restore %s from snapshot %s of volume %s? A file that is now at %s is replaced.", r.Path, snapshot.Name, v.Name, result.To))
	}
	result.submitted, err = s.submit(ctx, restore, r.Waiting)
	return result, err
}

func (r *fileRestored) Print(w io.Writer) {
	if !r.printed(w) {
		fmt.Fprintf(w, "Restored %s in volume %s from snapshot %s.\n", r.To, r.Volume, r.Snapshot)
	}
}
