// Package daemon is the command that runs a node.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/netip"
	"os"
	"os/signal"
	"runtime/debug"
	"slices"
	"strings"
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

type options struct {
	file, node string
	level      logLevel
}

// Command makes `sheaf serve`.
func Command(p *cli.Program) *cobra.Command {
	var o options
	command := &cobra.Command{
		Use: "serve", Short: "Run a node until SIGTERM or SIGINT", Args: cli.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if p.Server != "" {
				return errors.New("--server is for reaching a node that runs: give serve --data")
			}
			log := &startupLog{w: p.Stderr}
			p.Stderr = log
			return cli.Failure(serve(command.Context(), p, &o, log))
		},
	}
	command.Flags().StringVar(&o.file, "config", "", "the configuration `FILE` (default "+config.DefaultFile+", if it exists)")
	command.Flags().StringVar(&o.node, "node", "", "this node's `NAME` in the file (default: the one whose address this machine has)")
	command.Flags().Var(&o.level, "log-level", "the least that is logged: debug, info, warn or error")
	return command
}

func serve(ctx context.Context, p *cli.Program, o *options, output *startupLog) error {
	began := time.Now()
	settings, err := loadSettings(o.file, o.node)
	if err != nil {
		return err
	}
	boundHeap()
	signal.Ignore(syscall.SIGPIPE) // a reader of the log may leave without stopping the node
	// Never released: timeout(1) and make send a second signal, which must not cut the stop short.
	stop := make(chan os.Signal, 1)
	signal.Notify(stop, syscall.SIGTERM, syscall.SIGINT)

	// Scripts wait for "ready", so the start and the stop are logged at every level.
	nodeLog, log := newLog(output, o.level.Level, p.JSON), newLog(output, slog.LevelInfo, p.JSON)
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		log.Info("stopping", "signal", <-stop)
		tellSystemd("STOPPING=1")
		cancel(errSignal)
	}()
	waiting := time.AfterFunc(startPatience, func() { tellSystemd("READY=1\nSTATUS=Waiting: `sheaf cluster status` says for what") })
	n, err := node.Start(ctx, settings, p.DataDir(), nodeLog)
	waiting.Stop()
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
		"metrics", host.Ports.Metrics, "https", host.Ports.HTTPS, "ssh", host.Ports.SSH, "snmp", host.Ports.SNMP, "version", admin.Version(),
		"data", p.DataDir(), "config", settings.File, "cache", settings.Node.Cache,
		"took", time.Since(began).Round(time.Millisecond))
	tellSystemd("READY=1\nSTATUS=Serving")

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

// announce prints the mount command of each volume, and the way to the web page.
func announce(ctx context.Context, p *cli.Program, s *admin.Service, log *slog.Logger) {
	at := s.MountPoint(ctx)
	var commands strings.Builder
	for _, v := range s.DB.Map().Volumes {
		switch {
		case v.State != vldb.Online:
		case len(v.Exports) == 0:
			log.Warn("nobody can mount a volume without export rules", "volume", v.Name)
		case value.OnlyLoopback(v.Exports) && !slices.ContainsFunc(s.Host.Addresses, netip.Addr.IsLoopback):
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
	if port := s.Host.Ports.HTTPS; port != 0 && !p.JSON {
		fmt.Fprintf(p.Stdout, "The web page is https://%s/. To sign in:\n  sheaf token create NAME --role admin\n", netip.AddrPortFrom(s.Host.Addresses[0], port))
	}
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
