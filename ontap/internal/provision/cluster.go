package provision

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vod"
)

// File is what a configuration file says of the whole cluster.
type File struct {
	Floating  []netip.Prefix
	Volumes   []Volume
	Schedules []Schedule
	Hosts     []vldb.Host // nil if it says nothing of the host table
	DBlades   []string    // the nodes that its new volumes wait for
	// KeepsFloating says that an empty Floating means nothing, and not "none".
	KeepsFloating bool

	Principals      []vldb.Principal // in order of name
	KeepsPrincipals bool             // like KeepsFloating
}

func (f *File) digest() vldb.Digest {
	volumes := slices.SortedFunc(slices.Values(f.Volumes), func(a, b Volume) int { return strings.Compare(a.Name, b.Name) })
	for i := range volumes {
		volumes[i].Origin = ""
	}
	text, _ := json.Marshal([]any{f.floating(), volumes, f.Hosts, f.Principals, f.Schedules}) // all of their types can be encoded
	sum := sha256.Sum256(text)
	return vldb.Digest(hex.EncodeToString(sum[:16]))
}

func (f *File) floating() []netip.Prefix {
	return slices.SortedFunc(slices.Values(f.Floating), func(a, b netip.Prefix) int { return a.Addr().Compare(b.Addr()) })
}

// Cluster is what a file is applied to.
type Cluster struct {
	DB    vldb.Database
	VOD   *vod.Daemon
	Log   *slog.Logger
	Audit Audit // may be nil
}

// Audit is given each change that a start or Apply makes, named like the command that would make it.
type Audit func(command, arguments string, work func() error) error

// Create makes a volume as a file would, for a node that has none.
func (c *Cluster) Create(ctx context.Context, entry Volume) error {
	return c.follow(ctx, &File{Volumes: []Volume{entry}, KeepsFloating: true, KeepsPrincipals: true}, c.DB.Map().Cluster.LastVolume)
}

// Start carries out a starting node's file, except where a command or a newer file has spoken, and
// logs what still differs. An error that wraps cf.ErrUnavailable says which nodes the rest waits for.
func (c *Cluster) Start(ctx context.Context, node cf.NodeID, f *File) error {
	resumed := c.DB.Map().Cluster.LastVolume
	if err := c.VOD.Resume(ctx); err != nil {
		c.Log.Error("interrupted work could not be finished; the other volumes are served", "error", err)
	}
	m, digest := c.DB.Map(), f.digest()
	n, past := m.Node(node), m.Cluster.Past
	if n == nil {
		return vldb.Refuse(vldb.ErrNotFound, "this node is no longer part of the cluster")
	}
	// Only a node that has had the newest file can mean to take back what that says.
	informed := past.File() == "" || n.File == past.File()
	f = new(*f)
	f.KeepsFloating = len(f.Floating) == 0 && (!informed || n.File == digest)
	f.KeepsPrincipals = f.Principals == nil && (!informed || n.File == digest)
	record := &vldb.RecordFile{Node: node, File: digest}
	switch behind := !informed && digest != past.File(); {
	case behind && len(f.Floating)+len(f.Volumes)+len(f.Principals) == 0:
	case behind && past.HadFile(digest):
		c.Log.Warn("the cluster has been given a newer configuration file, so this one's volumes and floating addresses are ignored: copy the newer one here")
	default:
		if err := c.follow(ctx, f, resumed); err != nil {
			return err
		}
		record.Applied = digest != past.File()
	}
	c.logDifferences(ctx, f)
	if n.File == digest && !record.Applied {
		return nil
	}
	_, err := c.DB.Commit(record)
	return err
}

func (c *Cluster) follow(ctx context.Context, f *File, resumed cf.VolumeID) error {
	trial := &pass{to: c.rehearsal(), file: f, author: vldb.Author{FromFile: true}}
	if trial.run(ctx); len(trial.failures) > 0 {
		return errors.Join(trial.failures...)
	}
	p := &pass{to: &live{c, resumed}, file: f, author: trial.author, stopsAtFailure: true, audit: c.Audit, made: func(change Change) {
		c.Log.Info("applied the configuration file", "change", change.String(), "at", change.Origin)
	}}
	if p.run(ctx); len(p.failures) > 0 {
		return p.failures[0]
	}
	return p.waiting
}

// maxLogged bounds the differences that a start names.
const maxLogged = 20

func (c *Cluster) logDifferences(ctx context.Context, f *File) {
	p := &pass{to: c.rehearsal(), file: f, onlyCompares: true}
	p.run(ctx)
	for _, change := range p.Changes[:min(len(p.Changes), maxLogged)] {
		c.Log.Warn("the configuration file differs from the cluster, which stays as it is: correct the file, or make the change with `sheaf config apply`",
			"change", change.String(), "at", change.Origin)
	}
	for _, err := range p.failures {
		p.Notes = append(p.Notes, err.Error())
	}
	for _, note := range p.Notes[:min(len(p.Notes), maxLogged)] {
		c.Log.Warn(note)
	}
	if more := max(len(p.Changes)-maxLogged, 0) + max(len(p.Notes)-maxLogged, 0); more > 0 {
		c.Log.Warn("the configuration file has more differences: `sheaf config apply --dry-run` shows them all", "count", more)
	}
}

// Preview returns what Apply would do now, or every reason why it would refuse.
func (c *Cluster) Preview(ctx context.Context, f *File) (Difference, error) {
	p := &pass{to: c.rehearsal(), file: f}
	p.run(ctx)
	return p.Difference, errors.Join(p.failures...)
}

// Apply makes the cluster agree with a file, as an administrator's commands would. It tells
// of each change once that is made, and stops at the first failure. Preview it first.
func (c *Cluster) Apply(ctx context.Context, f *File, made func(Change)) (Difference, error) {
	p := &pass{to: &live{c, c.DB.Map().Cluster.LastVolume}, file: f, stopsAtFailure: true, audit: c.Audit, made: made}
	p.run(ctx)
	return p.Difference, errors.Join(p.failures...)
}

// awaited returns why new volumes cannot be spread as the file means them to be, or nil.
func (f *File) awaited(m *vldb.Map) error {
	missing := slices.DeleteFunc(slices.Clone(f.DBlades), func(name string) bool {
		if n := m.NodeNamed(name); n != nil {
			return n.Aggregate != nil || n.Departs() || !n.Role.HasDBlade()
		}
		return name == "" || m.Cluster.Past.HadNode(name)
	})
	if len(missing) == 0 {
		return nil
	}
	return &cf.RemoteError{Status: cf.ErrUnavailable, Text: fmt.Sprintf("the file's new volumes need %s to join: start that with this file", strings.Join(missing, ", "))}
}

// Addresses returns all that a client on one of the cluster's own machines may come from.
func Addresses(m *vldb.Map) (all []netip.Addr) {
	for _, n := range m.Nodes {
		all = append(all, n.Addresses...)
	}
	for _, a := range m.Addresses {
		all = append(all, a.Prefix.Addr())
	}
	slices.SortFunc(all, netip.Addr.Compare)
	all = slices.Compact(all)
	return all[:min(len(all), vldb.MaxExportClients-2)] // loopback takes two
}
