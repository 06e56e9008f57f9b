// Package agent lets a test on the host run shell scripts in a guest, and hold
// them at chosen points while it does something to the server.
//
// Each script has a connection of its own. The host sends the script as a JSON
// string, and after it the script's standard input; the guest sends Events.
package agent

import (
	"bufio"
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"os/exec"
	"time"
)

// Port is where the agent listens in a guest.
const Port = "7000"

// PauseLine is what a script prints before it waits for a line of input.
const PauseLine = "<paused>"

// FinishLine is the input that ends the work of a crew in tools/guest.
const FinishLine = "finish"

// prelude ends a script at its first failing command, and names that command.
const prelude = `set -Eeuo pipefail
trap 'echo "failed: $BASH_COMMAND" >&2' ERR
pause() { echo '` + PauseLine + `'; read -r; }
`

// Event is a line that the script printed, or its end.
type Event struct {
	Line  string
	Ended bool
	Error string // empty if the script succeeded
}

// Serve runs scripts until the listener fails.
func Serve(listener net.Listener) error {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return err
		}
		go func() {
			defer conn.Close()
			events := json.NewEncoder(conn)
			end := Event{Ended: true}
			if err := runScript(conn, events); err != nil {
				end.Error = err.Error()
			}
			_ = events.Encode(end) // the host sees a lost connection for itself
		}()
	}
}

func runScript(host io.Reader, events *json.Encoder) error {
	input := bufio.NewReader(host)
	encoded, err := input.ReadBytes('\n')
	if err != nil {
		return err
	}
	var script string
	if err := json.Unmarshal(encoded, &script); err != nil {
		return err
	}

	cmd := exec.Command("bash", "-c", prelude+script)
	printed, printer := io.Pipe()
	cmd.Stdout, cmd.Stderr = printer, printer
	cmd.Dir = os.TempDir()
	cmd.WaitDelay = time.Second // a failed script may leave a child that holds its output
	stdin, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	go func() {
		_, _ = io.Copy(stdin, input) // ends with the script or the connection
		_ = stdin.Close()
	}()
	go func() { printer.CloseWithError(cmd.Run()) }()

	lines := bufio.NewScanner(printed)
	for lines.Scan() {
		if err := events.Encode(Event{Line: lines.Text()}); err != nil {
			return errors.Join(err, printed.Close())
		}
	}
	return lines.Err()
}
