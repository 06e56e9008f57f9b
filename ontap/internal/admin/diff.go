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
	From   string `json:"from" arg:"FROM" complete:"snapshot"`
	To     string `json:"to" arg:"TO" complete:"snapshot"`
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
