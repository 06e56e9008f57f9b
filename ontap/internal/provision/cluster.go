package provision

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// maxAttempts bounds how often a file, or one of its entries, is planned anew because the map changed under it.
const maxAttempts = 32

// File is what a configuration file says of the whole cluster.
type File struct {
	Floating  []netip.Prefix
	Volumes   []Volume
	Schedules []Schedule
	DBlades   []string // the nodes that its new volumes wait for
}

func (f *File) digest() vldb.Digest {
	volumes := slices.SortedFunc(slices.Values(f.Volumes), func(a, b Volume) int { return strings.Compare(a.Name, b.Name) })
	for i := range volumes {
		volumes[i].Origin = ""
	}
	sum := sha256.Sum256([]byte(jsonOf([]any{f.floating(), volumes, f.Schedules})))
	return vldb.Digest(hex.EncodeToString(sum[:16]))
}

func jsonOf(settings any) string {
	text, _ := json.Marshal(settings) // all of their types can be encoded
	return string(text)
}

func (f *File) floating() []netip.Prefix {
	return slices.SortedFunc(slices.Values(f.Floating), func(a, b netip.Prefix) int { return a.Addr().Compare(b.Addr()) })
}

// Apply carries out a node's file, unless the cluster has since been given a newer
// one. An error that wraps cf.ErrUnavailable says which nodes the rest waits for.
func (c *Cluster) Apply(ctx context.Context, node cf.NodeID, f *File) error {
	return c.despiteRaces(c.DB.Map(), func(*vldb.Map) error { return c.apply(ctx, node, f) })
}

// despiteRaces repeats work that was refused after its map went out of date. Other
// nodes apply their files too, and the refusal may only mean that one was faster.
func (c *Cluster) despiteRaces(m *vldb.Map, work func(*vldb.Map) error) (err error) {
	for range maxAttempts {
		if err = work(m); !vldb.IsRefusal(err) || c.DB.Map() == m {
			break
		}
		m = c.DB.Map()
	}
	return err
}

func (c *Cluster) apply(ctx context.Context, node cf.NodeID, f *File) error {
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
	informed := past.File() == "" || n.File == past.File() || digest == past.File()
	record := &vldb.RecordFile{Node: node, File: digest}
	switch {
	case !informed && len(f.Floating)+len(f.Volumes) == 0:
	case !informed && past.HadFile(digest):
		c.Log.Warn("the cluster has been given a newer configuration file, so this one's volumes and floating addresses are ignored: copy the newer one here")
	default:
		if err := c.setFloating(f.floating(), informed); err != nil {
			return err
		}
		if err := c.applyVolumes(ctx, f, informed, resumed); err != nil {
			return err
		}
		record.Applied = digest != past.File()
	}
	if n.File == digest && !record.Applied {
		return nil
	}
	_, err := c.DB.Commit(record)
	return err
}

func (c *Cluster) setFloating(wanted []netip.Prefix, informed bool) error {
	same := slices.EqualFunc(c.DB.Map().Addresses, wanted, func(a *vldb.Address, p netip.Prefix) bool { return a.Prefix == p })
	if same || len(wanted) == 0 && !informed {
		return nil
	}
	err := c.commit("floating set", fmt.Sprint(wanted), &vldb.SetAddresses{Prefixes: wanted})
	if err == nil {
		c.Log.Info("set the floating addresses", "addresses", wanted)
	}
	return err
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
	return &cf.RemoteError{Status: cf.ErrUnavailable, Text: fmt.Sprintf("the file's new volumes need %s to join", strings.Join(missing, ", "))}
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
