package datadir

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
)

// Ports holds the ports that the node picked, standard or free. It asks for them again at
// the next start, because mounted clients go on calling them. Zero is none.
type Ports struct {
	NFS     uint16 `json:"nfs,omitempty"`
	Mount   uint16 `json:"mount,omitempty"`
	Metrics uint16 `json:"metrics,omitempty"`
	HTTPS   uint16 `json:"https,omitempty"`
	SSH     uint16 `json:"ssh,omitempty"`
	SNMP    uint16 `json:"snmp,omitempty"`
}

// Ports returns what was last given to RememberPorts.
func (d *Dir) Ports() (Ports, error) {
	var ports Ports
	text, err := os.ReadFile(d.file(portsName))
	if errors.Is(err, fs.ErrNotExist) {
		return ports, nil
	}
	if err == nil {
		err = json.Unmarshal(text, &ports)
	}
	if err != nil {
		return Ports{}, fmt.Errorf("cannot read %q: %w: remove it to have ports picked anew", d.file(portsName), err)
	}
	return ports, nil
}

// RememberPorts stores ports durably.
func (d *Dir) RememberPorts(ports Ports) error {
	text, err := json.Marshal(ports)
	if err != nil {
		return err
	}
	return d.replace(portsName, append(text, '\n'))
}
