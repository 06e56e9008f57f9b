package daemon

import (
	"net"
	"os"
	"time"
)

// startPatience is how long `systemctl start` waits for a node to serve. After that the node
// counts as started although it waits, or the first node of a cluster would hold up its machine's boot.
const startPatience = 5 * time.Second

// tellSystemd sends a state as sd_notify(3) describes, if systemd runs this process.
func tellSystemd(state string) {
	socket := os.Getenv("NOTIFY_SOCKET")
	if socket == "" {
		return
	}
	// If it is lost, systemd reports that itself, when its wait ends.
	if conn, err := net.Dial("unixgram", socket); err == nil {
		_ = conn.SetDeadline(time.Now().Add(time.Second))
		_, _ = conn.Write([]byte(state))
		_ = conn.Close()
	}
}
