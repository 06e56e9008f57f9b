package node

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"runtime"
	"runtime/pprof"
	"time"

	"github.com/prometheus/common/expfmt"
	"golang.org/x/sys/unix"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/config"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/vldb"
)

// maxNodeFile bounds each file that a node gives to a support bundle, so that it fits in one answer.
const maxNodeFile = 2 << 20

const askFile cf.Method[admin.NodeFile, []byte] = "node.file"

// keepLog returns a log that also fills the ring: from the level info, or from debug if that is logged.
func (n *Node) keepLog(log *slog.Logger) *slog.Logger {
	level := slog.LevelInfo
	if log.Enabled(context.Background(), slog.LevelDebug) {
		level = slog.LevelDebug
	}
	return slog.New(slog.NewMultiHandler(log.Handler(), slog.NewTextHandler(&n.recentLog, &slog.HandlerOptions{Level: level})))
}

// serveSupport comes before the D-blade opens, so that a node whose start hangs can be asked why.
func (n *Node) serveSupport() error {
	askFile.Handle(n.control, func(ctx context.Context, _ cf.NodeID, file admin.NodeFile) ([]byte, error) {
		return n.ownFile(ctx, file)
	})
	n.Admin.NodeFile = func(ctx context.Context, node cf.NodeID, file admin.NodeFile) ([]byte, error) {
		if !n.members.Up(node) {
			return nil, errors.New(n.members.Absence(node))
		}
		return askFile.Ask(ctx, n.control, node, 0, file)
	}
	return nil
}

// fileWhileWaiting is the NodeFile of the stand-in.
func (n *Node) fileWhileWaiting(ctx context.Context, node cf.NodeID, file admin.NodeFile) ([]byte, error) {
	if node != 0 && node != n.db.Identity().Node {
		return nil, errors.New("this node does not ask others until it serves")
	}
	return n.ownFile(ctx, file)
}

func (n *Node) ownFile(ctx context.Context, file admin.NodeFile) (_ []byte, err error) {
	var text bytes.Buffer
	switch file {
	case admin.VersionFile:
		n.writeVersion(&text)
	case admin.ConfigFile:
		summary := n.settings.Summary()
		text.WriteString(summary.YAML())
	case admin.StatusFile:
		encoder := json.NewEncoder(&text)
		encoder.SetIndent("", "  ")
		err = encoder.Encode(n.answering.Load().Status(ctx))
		text = *bytes.NewBuffer(plain.JSON(text.Bytes()))
	case admin.LogFile:
		text.Write(n.recentLog.Bytes())
	case admin.MetricsFile:
		err = n.writeMetrics(&text)
	case admin.GoroutinesFile:
		err = pprof.Lookup("goroutine").WriteTo(&text, 1) // at 2 it prints arguments, which may be keys
	default:
		err = fmt.Errorf("this node, of release %s, has no such file", admin.Version())
	}
	if size := text.Len(); size > maxNodeFile {
		text.Truncate(maxNodeFile)
		fmt.Fprintf(&text, "\n# Cut here, of %s.\n", vldb.FormatSize(uint64(size)))
	}
	return text.Bytes(), err
}

func (n *Node) writeVersion(w io.Writer) {
	var system unix.Utsname
	_ = unix.Uname(&system) // it fails only for a bad pointer
	fmt.Fprintf(w, "sheaf %s, %s, %s/%s\nkernel: %s\nprocessors: %d\nmemory: %s\nclock: %s\nfile: %q\n",
		admin.Version(), runtime.Version(), runtime.GOOS, runtime.GOARCH, unix.ByteSliceToString(system.Release[:]),
		runtime.GOMAXPROCS(0), vldb.FormatSize(config.Memory()), time.Now().UTC().Format(time.RFC3339Nano), n.settings.File)
}

func (n *Node) writeMetrics(w io.Writer) error {
	families, err := n.allMetrics().Gather()
	for i := 0; err == nil && i < len(families); i++ {
		_, err = expfmt.MetricFamilyToText(w, families[i])
	}
	return err
}
