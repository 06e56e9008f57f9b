package admin

import (
	"cmp"
	"context"
	"fmt"
	"io"

	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

type restoreRequest struct {
	Volume   string `json:"volume" arg:"VOLUME"`
	Snapshot string `json:"snapshot" arg:"SNAPSHOT"`
	Waiting
	Confirmation
}

type restored struct {
	Volume   string `json:"volume"`
	Snapshot string `json:"snapshot"`
	Warning  string `json:"warning,omitempty"`
	submitted
}

func (s *Service) restoreVolume(ctx context.Context, r *restoreRequest) (*restored, error) {
	v, snapshot, err := s.snapshot(r.Volume, r.Snapshot)
	if err != nil {
		return nil, err
	}
	if !r.Yes {
		return nil, Question(fmt.Sprintf("Take volume %s back to snapshot %s of %s? Changes that no snapshot holds are lost.",
			v.Name, snapshot.Name, formatTime(timeOf(snapshot.Time))))
	}
	result := &restored{Volume: v.Name, Snapshot: snapshot.Name, Warning: overfull(v.Name, v.Size, snapshot)}
	result.submitted, err = s.submit(ctx, &vldb.RestoreVolume{Volume: v.ID, Snapshot: snapshot.ID}, r.Waiting)
	return result, err
}

func (r *restored) Print(w io.Writer) {
	if !r.printed(w) {
		fmt.Fprintf(w, "Restored volume %s to snapshot %s. All its snapshots stay.\n", r.Volume, r.Snapshot)
	}
	printWarning(w, r.Warning)
}

// overfull warns of a snapshot from before its volume shrank. Refusing it would stand between users and their files.
func overfull(volume string, size uint64, s *vldb.Snapshot) string {
	if s.Bytes <= size {
		return ""
	}
	return fmt.Sprintf("the snapshot holds %s and the volume's size is %s, so clients cannot add to it: delete files, or use `sheaf volume resize %s SIZE`",
		vldb.FormatSize(s.Bytes), vldb.FormatSize(size), volume)
}

func printWarning(w io.Writer, warning string) {
	if warning != "" {
		fmt.Fprintf(w, "Note: %s.\n", warning)
	}
}

type restoreFileRequest struct {
	Volume   string     `json:"volume" arg:"VOLUME"`
	Snapshot string     `json:"snapshot" arg:"NAME" complete:"snapshot"`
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
