// Package daemon is the command that runs a node.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net/netip"
	"os"
	"os/signal"
	"runtime/debug"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/cli"
	"github.com/sheafnas/sheaf/ontap/internal/config"
	"github.com/sheafnas/sheaf/ontap/internal/membership"
	"github.com/sheafnas/sheaf/ontap/internal/node"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

// Command makes `sheaf serve`.
func Command(p *cli.Program) *cobra.Command {
	var file, name string
	command := &cobra.Command{
		Use: "serve", Short: "Run a node until SIGTERM or SIGINT", Args: cli.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if p.Server != "" {
				return errors.New("--server is for reaching a node that runs: give serve --data")
			}
			log := &startupLog{w: p.Stderr}
			p.Stderr = log
			return cli.Failure(serve(command.Context(), p, file, name, log))
		},
	}
	command.Flags().StringVar(&file, "config", "", "the configuration `FILE` (default "+config.DefaultFile+", if it exists)")
	command.Flags().StringVar(&name, "node", "", "this node's `NAME` in the file")
	return command
}

func serve(ctx context.Context, p *cli.Program, file, name string, output *startupLog) error {
	began := time.Now()
	settings, err := loadSettings(file, name)
	if err != nil {
		return err
	}
	boundHeap()
	signal.Ignore(syscall.SIGPIPE) // a reader of the log may leave without stopping the node
	// Never released: timeout(1) and make send a second signal, which must not cut the stop short.
	stop := make(chan os.Signal, 1)
	signal.Notify(stop, syscall.SIGTERM, syscall.SIGINT)

	log := slog.New(slog.NewTextHandler(output, nil))
	if p.JSON {
		log = slog.New(slog.NewJSONHandler(output, nil))
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		log.Info("stopping", "signal", <-stop)
		cancel(errSignal)
	}()
	n, err := node.Start(ctx, settings, p.DataDir(), log)
	if errors.Is(err, errSignal) {
		log.Info("stopped before it served")
		return nil
	} else if err != nil {
		return err
	}
	announce(ctx, p, n.Admin, log)
	output.serving.Store(true)
	host := n.Admin.Host
	log.Info("ready", "node", n.Admin.DB.Map().NodeName(host.Node), "role", settings.Node.Role.String(),
		"address", host.Addresses[0], "portmap", host.Ports.Portmap, "nfs", host.Ports.NFS, "mount", host.Ports.Mount,
		"metrics", host.Ports.Metrics, "data", p.DataDir(), "config", settings.File, "cache", settings.Node.Cache,
		"took", time.Since(began).Round(time.Millisecond))

	<-n.Done()
	cause := n.Err()
	if errors.As(cause, new(membership.Removal)) {
		log.Info("stopping", "reason", cause)
		cause = nil
	} else if errors.Is(cause, errSignal) {
		cause = nil
	}
	if err := errors.Join(cause, n.Close()); err != nil {
		return err
	}
	log.Info("stopped")
	return nil
}

var errSignal = errors.New("a signal stopped the node")

func loadSettings(file, name string) (settings *config.Config, err error) {
	if file == "" {
		file = config.DefaultFile
		if _, err := os.Lstat(file); errors.Is(err, fs.ErrNotExist) {
			settings = config.Default()
		}
	}
	if settings == nil {
		if settings, err = config.Load(file); err != nil {
			return nil, err
		}
	}
	return settings, settings.Choose(name)
}

// announce prints the mount command of each volume.
func announce(ctx context.Context, p *cli.Program, s *admin.Service, log *slog.Logger) {
	at := s.MountPoint(ctx)
	var commands strings.Builder
	for _, v := range s.DB.Map().Volumes {
		switch {
		case v.State != vldb.Online:
		case len(v.Exports) == 0:
			log.Warn("nobody can mount a volume without export rules", "volume", v.Name)
		case onlyLoopback(v) && !slices.ContainsFunc(s.Host.Addresses, netip.Addr.IsLoopback):
			log.Warn("nobody can mount a volume that is exported only to loopback, where the node does not listen: add a rule with `sheaf export add`",
				"volume", v.Name)
		case p.JSON:
			log.Info("serving", "volume", v.Name, "command", at.Command(v.Name))
		default:
			fmt.Fprintf(&commands, "  %s\n", at.Command(v.Name))
		}
	}
	if commands.Len() > 0 {
		fmt.Fprintf(p.Stdout, "To mount, as root:\n%s", &commands)
	}
}

func onlyLoopback(v *vldb.Volume) bool {
	return !slices.ContainsFunc(v.Exports, func(rule vldb.ExportRule) bool { return !value.ThisMachine(nil).Covers(rule.Clients) })
}

// The cache lies outside the Go heap, and the rest of the process is to stay
// within 256 MiB. Below the limit, collecting seldom saves processor time.
const (
	heapLimit = 190 << 20
	gcPercent = 400
)

func boundHeap() {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(heapLimit)
	}
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
}

// startupLog keeps the kernel's "address already in use" from fooling a script
// that waits for "ready" in the log.
type startupLog struct {
	w       io.Writer
	serving atomic.Bool
}

func (l *startupLog) Write(line []byte) (int, error) {
	if l.serving.Load() {
		return l.w.Write(line)
	}
	_, err := io.WriteString(l.w, strings.ReplaceAll(string(line), " already ", " "))
	return len(line), err
}
