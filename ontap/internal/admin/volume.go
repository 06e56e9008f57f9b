package admin

import (
	"context"
	"fmt"
	"io"
	"math"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/provision"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vod"
)

type noRequest struct{}

type volumeRequest struct {
	Volume string `json:"volume" arg:"VOLUME"`
}

type optionalVolumeRequest struct {
	Volume string `json:"volume,omitempty" arg:"[VOLUME]"`
}

type createRequest struct {
	Name    string            `json:"name" arg:"NAME"`
	Size    *value.Size       `json:"size,omitempty" value:"SIZE" help:"the most that it may hold; nothing is reserved (default 100GiB)"`
	Stripes int               `json:"stripes,omitempty" value:"N" help:"how many D-blades its files are spread over (default: all)"`
	Copies  int               `json:"copies,omitempty" value:"N" help:"how many nodes keep each byte (default: 3 where there are three, else 1)"`
	Mode    *value.Mode       `json:"mode,omitempty" value:"MODE" help:"of its root directory (default 1777, or 0755 with --owner)"`
	Owner   *value.Owner      `json:"owner,omitempty" value:"UID:GID" help:"of its root directory (default 65534:65534, or 0:0 with --mode)"`
	Clients value.RuleClients `json:"clients,omitzero" value:"CLIENT,..." help:"addresses, networks, host names or '*' that may mount it (default: the nodes' own machines)"`
	Labels  bool              `json:"labels,omitempty" help:"enforce mandatory labels from the start"`
	value.ExportOptions
}

type created struct {
	volumeView
	Advice []string `json:"advice"`
}

func (s *Service) createVolume(ctx context.Context, r *createRequest) (*created, error) {
	clients, own := r.Clients, provision.Addresses(s.DB.Map())
	if clients.IsZero() {
		clients.Networks = value.ThisMachine(own)
	}
	rule, err := r.Apply(clients.NewRule())
	if err != nil {
		return nil, err
	}
	wanted := provision.Volume{
		Name: r.Name, Stripes: r.Stripes, Copies: r.Copies, Mode: r.Mode, Owner: r.Owner,
		Exported: true, Exports: []vldb.ExportRule{rule}, Labels: &r.Labels,
	}
	if r.Size != nil {
		if err := r.Size.Check(vldb.CheckSize); err != nil {
			return nil, err
		}
		wanted.Size = *r.Size
	}
	defer s.showJobOn(ctx, vldb.VolumeCreate, r.Name)()
	v, err := s.VOD.Create(ctx, wanted.Spec(own))
	if err != nil {
		return nil, err
	}
	result := &created{volumeView: s.viewOf(v, s.MountPoint(ctx)), Advice: []string{}}
	if r.Clients.IsZero() {
		who := "this machine"
		if len(s.DB.Map().Nodes) > 1 {
			who = "the nodes' own machines"
		}
		result.Advice = append(result.Advice, "Only "+who+" may mount it. To let others in:\n  sheaf export add "+v.Name+" 192.168.1.0/24")
	}
	if rule.Squash == vldb.SquashRoot {
		result.Advice = append(result.Advice, fmt.Sprintf(
			"Root on a client acts as user %d. To let it be root:\n  sheaf export set %s 1 --no-root-squash", rule.AnonUID, v.Name))
	}
	if v.Labels {
		result.Advice = append(result.Advice, labelAdvice(v.Name, rule.Label)...)
	}
	if s.Host.onlyLoopback() {
		result.Advice = append(result.Advice, "Note: "+unreachable+".")
	}
	return result, nil
}

const unreachable = "other machines cannot reach this node until its `address` is set in the configuration file"

func (h *Host) onlyLoopback() bool {
	return !slices.ContainsFunc(h.Addresses, func(a netip.Addr) bool { return !a.IsLoopback() })
}

func (c *created) Print(w io.Writer) {
	fmt.Fprintf(w, "Created volume %s of %s. To mount it, as root:\n  %s\n", c.Name, vldb.FormatSize(c.Size), c.Mount)
	for _, advice := range c.Advice {
		fmt.Fprintln(w, advice)
	}
}

func (s *Service) listVolumes(ctx context.Context, _ *noRequest) (*volumeList, error) {
	list, at := volumeList{}, s.MountPoint(ctx)
	m := s.DB.Map()
	reports := s.reports(ctx, m)
	for _, v := range m.Volumes {
		view := s.viewOf(v, at)
		view.Health = judgeVolume(m, v, reports).Health
		list = append(list, view)
	}
	slices.SortFunc(list, func(a, b volumeView) int { return strings.Compare(a.Name, b.Name) })
	return &list, nil
}

func (s *Service) showVolume(ctx context.Context, r *volumeRequest) (*volumeView, error) {
	v, err := s.volume(r.Volume)
	if err != nil {
		return nil, err
	}
	view := s.viewOf(v, s.MountPoint(ctx))
	view.Members, view.Health = s.membersOf(ctx, v)
	view.Schedules = schedulesOf(s.DB.Map(), v.ID)
	return &view, nil
}

type resizeRequest struct {
	Volume string     `json:"volume" arg:"VOLUME"`
	Size   value.Size `json:"size" arg:"SIZE"`
}

type resized struct {
	volumeView
	OldSize uint64 `json:"old_size_bytes"`
}

func (s *Service) resizeVolume(ctx context.Context, r *resizeRequest) (*resized, error) {
	old, err := s.volume(r.Volume)
	if err != nil {
		return nil, err
	}
	if err := r.Size.Check(vldb.CheckSize); err != nil {
		return nil, err
	}
	v, err := s.VOD.Resize(old.ID, uint64(r.Size))
	if err != nil {
		return nil, err
	}
	return &resized{volumeView: s.viewOf(v, s.MountPoint(ctx)), OldSize: old.Size}, nil
}

func (r *resized) Print(w io.Writer) {
	fmt.Fprintf(w, "Resized volume %s from %s to %s.\n", r.Name, vldb.FormatSize(r.OldSize), vldb.FormatSize(r.Size))
}

type renameRequest struct {
	Volume  string `json:"volume" arg:"VOLUME"`
	NewName string `json:"new_name" arg:"NEW-NAME"`
}

type renamed struct {
	volumeView
	OldName string `json:"old_name"`
}

func (s *Service) renameVolume(ctx context.Context, r *renameRequest) (*renamed, error) {
	old, err := s.volume(r.Volume)
	if err != nil {
		return nil, err
	}
	if _, err := s.DB.Commit(&vldb.RenameVolume{Volume: old.ID, Name: r.NewName}); err != nil {
		return nil, err
	}
	v, err := s.volume(r.NewName)
	if err != nil {
		return nil, err
	}
	return &renamed{volumeView: s.viewOf(v, s.MountPoint(ctx)), OldName: old.Name}, nil
}

func (r *renamed) Print(w io.Writer) {
	fmt.Fprintf(w, "Renamed volume %s to %s. Mounts that exist go on working. For new ones:\n  %s\n", r.OldName, r.Name, r.Mount)
}

type deleteRequest struct {
	Volume string `json:"volume" arg:"VOLUME"`
	Confirmation
}

type deleted struct {
	Name string `json:"deleted"`
}

func (s *Service) deleteVolume(ctx context.Context, r *deleteRequest) (*deleted, error) {
	v, err := s.volume(r.Volume)
	if err != nil {
		return nil, err
	}
	if err := v.CheckUnlocked(now()); err != nil {
		return nil, err
	}
	if !r.Yes {
		contents := "all its files"
		if usage, err := s.VOD.Usage(v.ID, nil); err == nil {
			contents = "the " + vldb.FormatSize(usage.Used) + " in it"
		}
		if n := len(v.Snapshots); n > 0 {
			contents += ", with its " + plain.Count(n, "snapshot", "snapshots")
		}
		return nil, Question(fmt.Sprintf("Destroy volume %s and %s? This cannot be undone.", v.Name, contents))
	}
	defer s.showJobOn(ctx, vldb.VolumeDelete, v.Name)()
	return &deleted{Name: v.Name}, s.VOD.Delete(ctx, v.ID)
}

func (d *deleted) Print(w io.Writer) { fmt.Fprintf(w, "Deleted volume %s.\n", d.Name) }

type checkRequest struct {
	Volume       string `json:"volume" arg:"VOLUME"`
	AllSnapshots bool   `json:"all_snapshots,omitempty" help:"walk the files of every snapshot, however long that takes"`
}

type checked struct {
	Volume string `json:"volume"`
	Clean  bool   `json:"clean"`
	vod.Report
}

func (s *Service) checkVolume(ctx context.Context, r *checkRequest) (*checked, error) {
	v, err := s.volume(r.Volume)
	if err != nil {
		return nil, err
	}
	var finished atomic.Int64
	defer showProgress(ctx, func(context.Context) Progress {
		p := Progress{Step: "checking " + v.Name, Done: int(finished.Load()), Total: len(v.Members) * len(v.Members[0].Copies), Unit: "copies"}
		if p.Done == p.Total && len(v.Members) > 1 {
			p.Step = "comparing the members of " + v.Name
		}
		return p
	})()
	budget := uint64(cf.SnapshotBudget)
	if r.AllSnapshots {
		budget = math.MaxUint64
	}
	report, err := s.VOD.Check(ctx, v.ID, budget, &finished)
	return &checked{Volume: v.Name, Clean: report.Faults == 0 && len(report.Unchecked) == 0, Report: report}, err
}

func (c *checked) Print(w io.Writer) {
	verdict := "is clean"
	if c.Faults > 0 {
		verdict = "is damaged"
	} else if !c.Clean {
		verdict = "was checked only in part"
	}
	fmt.Fprintf(w, "Volume %s %s: checked %s, %s and %s.\n", c.Volume, verdict, plain.Count(c.Files, "file", "files"),
		plain.Count(c.Directories, "directory", "directories"), plain.Count(c.Blocks, "block", "blocks"))
	if c.Snapshots > 0 {
		fmt.Fprintf(w, "  verified the checksums of %s, and the files of the newest %d\n", plain.Count(c.Snapshots, "snapshot", "snapshots"), c.Snapshots-c.Unwalked)
	}
	if c.Unwalked > 0 && c.Clean {
		fmt.Fprintf(w, "  to walk the older ones too: sheaf volume check %s --all-snapshots\n", c.Volume)
	}
	if c.Repaired > 0 {
		fmt.Fprintf(w, "  repaired %s from other copies\n", plain.Count(c.Repaired, "damaged block", "damaged blocks"))
	}
	for _, unchecked := range c.Unchecked {
		fmt.Fprintln(w, "  not checked:", plain.Line(unchecked))
	}
	for _, problem := range c.Problems {
		fmt.Fprintln(w, " ", plain.Line(problem))
	}
	if shown := uint64(len(c.Problems)); c.Faults > shown {
		fmt.Fprintf(w, "  and %d more\n", c.Faults-shown)
	}
}

func (c *checked) Failure() error {
	if c.Clean {
		return nil
	}
	if c.Faults == 0 {
		return fmt.Errorf("some of volume %s could not be checked: bring back any node that `sheaf cluster status` names, or free space on one that is full, and check again", c.Volume)
	}
	return fmt.Errorf("volume %s has %s: copy the files named above from a snapshot or a backup, and keep a `sheaf support bundle`", c.Volume, plain.Count(c.Faults, "fault", "faults"))
}
