package admin

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vod"
)

// Service runs commands on a node.
type Service struct {
	DB   vldb.Database
	VOD  *vod.Daemon
	Host Host
	Log  *slog.Logger

	changing sync.Mutex
}

// Host is the node that a Service runs on.
type Host struct {
	Node         cf.NodeID
	Addresses    []netip.Addr // MountOptions are for the first
	Ports        Ports
	MountOptions string // for `mount -o`
	Started      time.Time
	Condition    func() Condition
}

// Ports holds the ports that a node has bound. Portmap is zero if it runs none.
type Ports struct {
	Portmap uint16 `json:"portmap"`
	NFS     uint16 `json:"nfs"`
	Mount   uint16 `json:"mount"`
	Metrics uint16 `json:"metrics"`
}

// Condition is the state of a node's storage.
type Condition struct {
	Disk             string
	Size, Used, Free uint64
	DiskFault        error
	DatabaseFault    error
	Members          map[cf.MemberID]error // nil for a member that serves
}

// MountCommand returns the command with which a client mounts a volume.
func (h *Host) MountCommand(volume string) string {
	addr := h.Addresses[0]
	source := fmt.Sprintf("%s:/%s", addr, volume)
	if addr.Is6() {
		source = fmt.Sprintf("'[%s]:/%s'", addr, volume)
	}
	return "mount -t nfs -o " + h.MountOptions + " " + source + " /mnt"
}

// Run runs a command with a request from its NewRequest.
func (s *Service) Run(ctx context.Context, c *Command, request any) (Result, error) {
	if c.Effect != Changes {
		return c.run(ctx, s, request)
	}
	s.changing.Lock()
	defer s.changing.Unlock()
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	// A change that has begun is finished, even if its caller goes away.
	result, err := c.run(context.WithoutCancel(ctx), s, request)
	if err != nil {
		return nil, err
	}
	asked, _ := json.Marshal(request) // it was decoded from JSON
	s.Log.Info(c.Name, "request", string(asked))
	return result, nil
}

// volume finds a volume by its name, or by its path as in a mount command.
func (s *Service) volume(name string) (*vldb.Volume, error) {
	m := s.DB.Map()
	if v := m.VolumeNamed(strings.Trim(name, "/")); v != nil {
		return v, nil
	}
	names := make([]string, len(m.Volumes))
	for i, v := range m.Volumes {
		names[i] = v.Name
	}
	if meant := plain.Closest(name, names); meant != "" {
		return nil, vldb.Refuse(vldb.ErrNotFound, "there is no volume %.80q (did you mean %q?)", name, meant)
	}
	return nil, vldb.Refuse(vldb.ErrNotFound, "there is no volume %.80q: `sheaf volume list` shows them all", name)
}

func (s *Service) nodeName(id cf.NodeID) string {
	if n := s.DB.Map().Node(id); n != nil {
		return n.Name
	}
	return fmt.Sprintf("node %d", id)
}
