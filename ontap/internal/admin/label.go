package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/mac"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/provision"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vod"
)

// relabelTime bounds the walk of one `label set`.
const relabelTime = 12 * time.Hour

var labelCommands = []*Command{
	{
		Name: "label on", Summary: "Enforce mandatory labels in a volume", Example: "home",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).labelsOn),
	},
	{
		Name: "label off", Summary: "Stop enforcing labels in a volume; its files keep theirs", Example: "home --yes",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).labelsOff),
	},
	{
		Name: "label show", Summary: "Show the label of a file or directory", Example: "home tenants/red",
		Privileged: true, Timeout: locksTimeout, action: does((*Service).showLabel),
	},
	{
		Name: "label set", Summary: "Give a file, or a whole tree, a label", Example: "home tenants/red s2:c1/i3 --recursive",
		Effect: Changes, action: does((*Service).setLabel),
	},
	{
		Name: "label mkdir", Summary: "Make a directory that has a label from the start", Example: "home tenants/red s2:c1/i3 --owner 1000:1000",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).makeLabelled),
	},
	{
		Name: "label host add", Summary: "Label the clients of some networks, where their export rule does not", Example: "192.168.1.0/24 s2:c1/i3",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).addHost),
	},
	{
		Name: "label host list", Summary: "List the host table, the narrowest networks first",
		Timeout: readTimeout, action: does((*Service).listHosts),
	},
	{
		Name: "label host remove", Summary: "Take networks out of the host table", Example: "192.168.1.0/24",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).removeHost),
	},
}

type labelsSwitched struct {
	Volume string   `json:"volume"`
	Labels bool     `json:"labels"`
	Notes  []string `json:"notes,omitempty"`
}

type labelsOffRequest struct {
	volumeRequest
	Confirmation
}

func (s *Service) labelsOn(_ context.Context, r *volumeRequest) (*labelsSwitched, error) {
	v, err := s.volume(r.Volume)
	if err != nil {
		return nil, err
	}
	result := &labelsSwitched{Volume: v.Name, Labels: true}
	if !v.Labels {
		result.Notes = append(result.Notes, "a file that has no label counts as "+mac.Lowest.String()+": `sheaf label set` gives it one")
	}
	for i := range v.Exports {
		if v.Exports[i].Label == "" {
			result.Notes = append(result.Notes, fmt.Sprintf("export rule %d has no label, so those of its clients that `sheaf label host list` lacks can change nothing", i+1))
		}
	}
	_, err = s.DB.Commit(&vldb.SetLabels{Volume: v.ID, On: true})
	return result, err
}

// labelAdvice says what a new volume with labels on still lacks, given the label of its export rule.
func labelAdvice(volume, ofRule string) []string {
	advice := []string{fmt.Sprintf("Its root counts as %s, which only clients of grade i0 can read, and so mount. To label it:\n  sheaf label set %s / %s",
		mac.Lowest, volume, cmp.Or(ofRule, "s0/i15"))}
	if ofRule == "" {
		advice = append(advice, "A client that the host table lacks can change nothing. To label some:\n  sheaf label host add 192.168.1.0/24 s2:c1/i3")
	}
	return advice
}

func (s *Service) labelsOff(_ context.Context, r *labelsOffRequest) (*labelsSwitched, error) {
	v, err := s.volume(r.Volume)
	if err != nil {
		return nil, err
	}
	if v.Labels && !r.Yes {
		return nil, Question(fmt.Sprintf("Let every client of volume %s reach files of any label?", v.Name))
	}
	_, err = s.DB.Commit(&vldb.SetLabels{Volume: v.ID})
	return &labelsSwitched{Volume: v.Name}, err
}

func onOrOff(on bool) string {
	if on {
		return "on"
	}
	return "off"
}

func (l *labelsSwitched) Print(w io.Writer) {
	fmt.Fprintf(w, "Labels are %s in volume %s.\n", onOrOff(l.Labels), l.Volume)
	for _, note := range l.Notes {
		printWarning(w, note)
	}
}

type pathRequest struct {
	Volume string     `json:"volume" arg:"VOLUME"`
	Path   value.Path `json:"path" arg:"PATH"`
}

// fileAt finds the live file at a path.
func (s *Service) fileAt(ctx context.Context, volume string, at value.Path) (v *vldb.Volume, files *vod.Files, file cf.FileID, err error) {
	if v, err = s.volume(volume); err == nil {
		files, err = s.VOD.FilesOf(ctx, v)
	}
	if err == nil {
		file, err = files.Resolve(string(at))
	}
	return v, files, file, err
}

type fileLabel struct {
	Volume   string     `json:"volume"`
	Path     value.Path `json:"path"`
	Label    mac.Label  `json:"label"`
	Stored   bool       `json:"stored"`   // or else the file has none, and counts as Label
	Enforced bool       `json:"enforced"` // the volume has labels on
}

func (s *Service) showLabel(ctx context.Context, r *pathRequest) (*fileLabel, error) {
	v, files, file, err := s.fileAt(ctx, r.Volume, r.Path)
	if err != nil {
		return nil, err
	}
	found, err := files.Guard(file)
	label := found.Guard.Label
	return &fileLabel{Volume: v.Name, Path: r.Path, Label: cmp.Or(label, mac.Lowest), Stored: label != "", Enforced: v.Labels}, err
}

func (l *fileLabel) Print(w io.Writer) {
	if fmt.Fprintf(w, "%s  %s\n", l.Label, l.Path); !l.Stored {
		printWarning(w, "it has no label of its own, and counts as the lowest")
	}
	l.printUnenforced(w)
}

func (l *fileLabel) printUnenforced(w io.Writer) {
	if !l.Enforced {
		printWarning(w, "labels are not enforced until `sheaf label on "+l.Volume+"`")
	}
}

type labelRequest struct {
	pathRequest
	Label mac.Label `json:"label" arg:"LABEL"`
}

func checkLabel(label mac.Label) error {
	if label == "" {
		return vldb.Refuse(vldb.ErrInvalid, "the label is missing: write one such as s2:c1,c5.c9/i3")
	}
	return nil
}

func (r *labelRequest) result(v *vldb.Volume) fileLabel {
	return fileLabel{Volume: v.Name, Path: r.Path, Label: r.Label, Stored: true, Enforced: v.Labels}
}

type setLabelRequest struct {
	labelRequest
	Recursive bool `json:"recursive,omitempty" help:"also all that is below a directory"`
}

type relabelled struct {
	fileLabel
	Files   int64 `json:"files"`
	Changed int64 `json:"changed"` // the others had the label

	volume    *vldb.Volume
	top       cf.FileID
	recursive bool
}

func (s *Service) setLabel(ctx context.Context, r *setLabelRequest) (*relabelled, error) {
	v, _, top, err := s.fileAt(ctx, r.Volume, r.Path)
	if err = cmp.Or(checkLabel(r.Label), err); err != nil {
		return nil, err
	}
	return &relabelled{fileLabel: r.result(v), volume: v, top: top, recursive: r.Recursive}, nil
}

// await implements lasting, so that a long walk keeps no other command waiting. It ends if its caller goes away.
func (r *relabelled) await(ctx context.Context, s *Service) error {
	ctx, cancel := context.WithTimeout(ctx, relabelTime)
	defer cancel()
	work := &vod.Relabelling{Label: r.Label, Recursive: r.recursive}
	usage, _ := s.VOD.Usage(r.volume.ID, nil) // only for the progress
	defer showProgress(ctx, func(context.Context) Progress {
		seen := int(work.Seen.Load())
		return Progress{Step: "labelling", Done: seen, Total: max(seen, int(usage.Files)), Unit: "files"}
	})()
	files, err := s.VOD.FilesOf(ctx, r.volume)
	if err == nil {
		err = files.Relabel(r.top, work)
	}
	if r.Files, r.Changed = work.Seen.Load(), work.Changed.Load(); err != nil {
		return fmt.Errorf("%w\n%s got the label: run the command again for the rest", err, plain.Count(int(r.Changed), "file", "files"))
	}
	return nil
}

func (r *relabelled) Print(w io.Writer) {
	fmt.Fprintf(w, "Gave %s to %d of %s at %s.\n", r.Label, r.Changed, plain.Count(int(r.Files), "file", "files"), r.Path)
	r.printUnenforced(w)
}

type makeLabelledRequest struct {
	labelRequest
	Mode  *value.Mode  `json:"mode,omitempty" value:"MODE" help:"of the directory (default 1777, or 0755 with --owner)"`
	Owner *value.Owner `json:"owner,omitempty" value:"UID:GID" help:"of the directory (default 65534:65534, or 0:0 with --mode)"`
}

func (s *Service) makeLabelled(ctx context.Context, r *makeLabelledRequest) (*fileLabel, error) {
	whole := strings.TrimRight(string(r.Path), "/")
	_, malformed := vldb.SplitPath([]byte(whole))
	above, name := path.Split(whole)
	if err := cmp.Or(checkLabel(r.Label), malformed); err != nil {
		return nil, err
	}
	v, files, parent, err := s.fileAt(ctx, r.Volume, value.Path(above))
	if err != nil {
		return nil, err
	}
	dir := (&provision.Volume{Mode: r.Mode, Owner: r.Owner}).Spec(nil).Root
	attr := cf.NewAttr{Fields: cf.SetLabel | cf.SetMode | cf.SetUID | cf.SetGID, Label: r.Label, Mode: dir.Mode, UID: dir.UID, GID: dir.GID}
	switch _, err = files.Change(&cf.Create{Dir: parent, Name: []byte(name), Type: cf.Directory, Attr: attr, Epoch: v.Epoch()}); {
	case errors.Is(err, cf.ErrExists):
		return nil, vldb.Refuse(vldb.ErrConflict, "%s exists: change its label with `sheaf label set`", r.Path)
	case errors.Is(err, cf.ErrNotDir):
		return nil, vldb.Refuse(vldb.ErrInvalid, "%s is not a directory", value.Path(above))
	}
	return new(r.result(v)), err
}
