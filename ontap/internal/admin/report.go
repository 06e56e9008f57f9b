package admin

import (
	"context"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/nblade/limit"
	"github.com/sheafnas/sheaf/nblade/meter"
	"github.com/sheafnas/sheaf/ontap/internal/config"
	"github.com/sheafnas/sheaf/vldb"
)

// Cluster is how a Service reaches the other nodes. None of its methods waits for long.
type Cluster interface {
	// Report and Clients ask a node, which may be this one.
	Report(ctx context.Context, node cf.NodeID) (Report, error)
	Clients(ctx context.Context, node cf.NodeID) ([]ServedClient, error)
	// Watch asks the meter of a node's N-blade.
	Watch(ctx context.Context, node cf.NodeID, q meter.Query) (*meter.Report, error)
	// JobProgress asks the node that runs a job how much of it is done.
	JobProgress(ctx context.Context, node cf.NodeID, job vldb.JobID) (int, error)
	// Settings asks a node what it was started with, and CheckFloating whether it could hold some addresses.
	Settings(ctx context.Context, node cf.NodeID) (*config.Config, error)
	CheckFloating(ctx context.Context, node cf.NodeID, addresses []netip.Prefix) error
	Up(node cf.NodeID) bool
	Absence(node cf.NodeID) string // why a node is not up
	Current() bool                 // whether the VLDB has had a leader lately
	NoQuorum() string              // why the VLDB has no leader
	Gossip() map[string]string     // Serf's word on each name
	Network() cf.Network           // nil on a node that is alone
	// Sync brings this node's map up to date, and Spread those of the others.
	Sync(ctx context.Context) error
	Spread()
}

// Report is what a node says of itself.
type Report struct {
	Version  string `json:"version"`
	Host     Host   `json:"host"`
	Waiting  string `json:"waiting"`  // before it serves
	Changing bool   `json:"changing"` // it is carrying out a command

	Database      consensus.Status `json:"database"`
	DatabaseFault string           `json:"database_fault"`
	LogbookFault  string           `json:"logbook_fault"`
	Floating      []FloatingStatus `json:"floating"`
	Held          []limit.Held     `json:"held,omitempty"`
	// CertificateExpires is zero unless the node has an administrator's certificate.
	CertificateExpires time.Time  `json:"certificate_expires,omitzero"`
	TLS                *TLSReport `json:"tls,omitempty"`

	Disk      string                        `json:"disk"`
	Size      uint64                        `json:"size"`
	Used      uint64                        `json:"used"`
	Free      uint64                        `json:"free"`
	Freeing   bool                          `json:"freeing"` // deleted blocks are yet to show in Free
	DiskFault string                        `json:"disk_fault"`
	Copies    map[cf.MemberID]cf.CopyStatus `json:"copies"`
}

// Host is where a node serves.
type Host struct {
	Node         cf.NodeID    `json:"node"`
	Addresses    []netip.Addr `json:"addresses"` // MountOptions are for the first
	Ports        Ports        `json:"ports"`
	MountOptions string       `json:"mount_options"` // for `mount -o`; empty without an N-blade
	Started      time.Time    `json:"started"`
	SNMPEngine   string       `json:"snmp_engine,omitempty"` // its id, in hexadecimal
}

// Ports holds the ports that a node has bound, and zero for the others.
type Ports struct {
	Portmap uint16 `json:"portmap"`
	NFS     uint16 `json:"nfs"`
	Mount   uint16 `json:"mount"`
	Metrics uint16 `json:"metrics"`
	HTTPS   uint16 `json:"https"`
	SSH     uint16 `json:"ssh"`
	SNMP    uint16 `json:"snmp"`
	Fabric  uint16 `json:"fabric"`
	Gossip  uint16 `json:"gossip"`
}

// FloatingStatus is the state of a floating address.
type FloatingStatus struct {
	Address netip.Prefix `json:"address"`
	Holder  string       `json:"holder"` // empty for none
	Served  bool         `json:"served"`
	Problem string       `json:"problem,omitempty"`
}

// reports asks all nodes at once, and leaves out those that do not answer.
func (s *Service) reports(ctx context.Context, m *vldb.Map) map[cf.NodeID]*Report {
	var mu sync.Mutex
	var all sync.WaitGroup
	reports := map[cf.NodeID]*Report{}
	for _, n := range m.Nodes {
		all.Go(func() {
			if r, err := s.Cluster.Report(ctx, n.ID); err == nil {
				mu.Lock()
				defer mu.Unlock()
				reports[n.ID] = &r
			}
		})
	}
	all.Wait()
	return reports
}

// MountPoint is where clients are told to mount.
type MountPoint struct {
	Address netip.Addr // not valid if no N-blade is up
	Options string
}

// MountPoint prefers a floating address, then this node, then any N-blade.
func (s *Service) MountPoint(ctx context.Context) MountPoint {
	m, host := s.DB.Map(), s.Host
	for _, n := range m.Nodes {
		if host.MountOptions == "" && n.Role.HasNBlade() {
			r, _ := s.Cluster.Report(ctx, n.ID) // the next one may answer
			host = r.Host
		}
	}
	switch {
	case host.MountOptions == "":
		return MountPoint{}
	case len(m.Addresses) > 0:
		return MountPoint{m.Addresses[0].Prefix.Addr(), host.MountOptions}
	}
	return MountPoint{host.Addresses[0], host.MountOptions}
}

// Command returns the command with which a client mounts a volume.
func (p MountPoint) Command(volume string) string {
	source := fmt.Sprintf("%s:/%s", p.Address, volume)
	switch {
	case !p.Address.IsValid():
		return "mount -t nfs ADDRESS-OF-AN-NBLADE:/" + volume + " /mnt"
	case p.Address.Is6():
		source = fmt.Sprintf("'[%s]:/%s'", p.Address, volume)
	}
	if p.Options == "defaults" {
		return "mount -t nfs " + source + " /mnt"
	}
	return "mount -t nfs -o " + p.Options + " " + source + " /mnt"
}
