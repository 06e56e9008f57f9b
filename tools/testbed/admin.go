package testbed

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"strings"
)

// Ask sends a command such as "snapshot create" to the node's admin socket, which spares the start of a process.
func (n *Node) Ask(command string, request map[string]any) error {
	body, err := json.Marshal(request)
	if err != nil {
		return err
	}
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", filepath.Join(n.Dir, "data", "admin.sock"))
	}
	client := http.Client{Timeout: 5 * patience, Transport: &http.Transport{DisableKeepAlives: true, DialContext: dial}}
	reply, err := client.Post("http://sheaf/v1/"+strings.ReplaceAll(command, " ", "/"), "application/json", bytes.NewReader(body))
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	text, err := io.ReadAll(reply.Body)
	if err == nil && reply.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s on %s: %s", command, n.Name, text)
	}
	return err
}

// Snapshot returns when a snapshot of some volumes exists.
func (n *Node) Snapshot(name string, volumes ...string) error {
	return n.Ask("snapshot create", map[string]any{"volume": strings.Join(volumes, ","), "name": name})
}

// DeleteSnapshots returns when every member has dropped them. Their blocks are freed later.
func (n *Node) DeleteSnapshots(volume string, names ...string) error {
	return n.Ask("snapshot delete", map[string]any{"volume": volume, "names": names, "wait": true, "yes": true})
}
