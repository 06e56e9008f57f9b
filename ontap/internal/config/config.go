// Package config reads appliance.yaml.
//
// Reading changes nothing, and a Config exists only if the whole file was
// understood: every key is known, given once, and has a value that this release
// can honour. Whatever else is found is reported with its line and likely fix.
package config

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"

	"github.com/sheafnas/sheaf/ontap/internal/provision"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

// Defaults.
const (
	DefaultFile    = "appliance.yaml"
	DefaultCluster = "sheaf"
	DefaultNode    = "n1"
)

// Bounds.
const (
	maxFileBytes  = 1 << 20
	maxValueBytes = 2 * maxFileBytes // each time that an alias repeats them
	maxAddresses  = 16
	maxProblems   = 20 // reported at once
)

// Config is a file as it was understood.
type Config struct {
	File       string // empty if there was none
	Cluster    string // empty if not given
	SecretFile string // an absolute path, or empty
	Nodes      []Node // at least one; the first founds the cluster
	Node       Node   // this one, with its default cache filled in, after Choose
	Floating   []netip.Prefix
	NFS4       NFS4
	Directory  Directory
	Kerberos   Kerberos
	Metrics    Metrics
	Admin      Admin
	TLS        *TLS // nil for no RPC over TLS
	Volumes    []provision.Volume
	LabelHosts []vldb.Host // nil if not given
	Schedules  []provision.Schedule
	SNMP       *SNMP // nil for no agent

	NoFairQueueing bool
}

// Node is the settings of one node.
type Node struct {
	Name      string // empty if not given
	Addresses []netip.Addr
	Role      vldb.Role
	Disk      string     // an absolute path; empty for a file in the data folder
	Cache     value.Size // zero if not given
	Ports     Ports

	line int
}

// The ports that hold unless others are given.
const (
	StandardMetricsPort = 9420
	StandardFabricPort  = 9421
	StandardGossipPort  = 9422
	StandardHTTPSPort   = 9423
	StandardSSHPort     = 9424
	StandardSNMPPort    = 161
)

// Ports holds the ports that were given. Zero asks for any free one.
type Ports struct {
	Portmap *uint16 `json:"portmap,omitempty"`
	NFS     *uint16 `json:"nfs,omitempty"`
	Mount   *uint16 `json:"mount,omitempty"`
	Metrics *uint16 `json:"metrics,omitempty"`
	Fabric  *uint16 `json:"fabric,omitempty"`
	Gossip  *uint16 `json:"gossip,omitempty"`
	HTTPS   *uint16 `json:"https,omitempty"`
	SSH     *uint16 `json:"ssh,omitempty"`
	SNMP    *uint16 `json:"snmp,omitempty"`
}

// Default returns the settings that hold without a file.
func Default() *Config { return &Config{NFS4: NFS4{Lease: DefaultLease}, Nodes: []Node{defaultNode()}} }

func defaultNode() Node { return Node{Addresses: []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1})}} }

// Load reads a file.
func Load(path string) (*Config, error) {
	data, err := readBounded(path)
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		err = cause.Err
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read the configuration file %q: %w: name one that this user can read with --config", path, err)
	}
	return Parse(path, data)
}

func readBounded(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileBytes+1))
	if len(data) > maxFileBytes {
		return nil, fmt.Errorf("it is larger than %s", value.Size(maxFileBytes))
	}
	return data, err
}

// Parse reads the contents of a file. Relative paths in it start at the file's folder.
func Parse(path string, data []byte) (*Config, error) {
	config := Default()
	if err := config.read(path, filepath.Dir(path), data); err != nil {
		return nil, err
	}
	return config, nil
}

func (c *Config) read(name, folder string, data []byte) error {
	r := &reader{path: name, folder: folder, runes: map[int][]rune{}}
	c.File = name
	if root := r.document(data); root != nil {
		r.top(root, c)
	}
	return errors.Join(r.problems...)
}

// Shared returns what the file says of the whole cluster.
func (c *Config) Shared() *provision.File {
	return &provision.File{Floating: c.Floating, Volumes: c.Volumes, Hosts: c.LabelHosts, Schedules: c.Schedules, DBlades: c.DBlades(), Principals: c.Kerberos.Principals}
}
