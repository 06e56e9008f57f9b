package admin

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

// NodeFile names a file that each node gives to a support bundle.
type NodeFile string

// The files. None is read from the data folder or the map, where the keys are.
const (
	VersionFile    NodeFile = "version.txt"
	ConfigFile     NodeFile = "config.yaml"
	StatusFile     NodeFile = "status.json"
	LogFile        NodeFile = "log.txt"
	MetricsFile    NodeFile = "metrics.txt"
	GoroutinesFile NodeFile = "goroutines.txt"
)

var nodeFiles = []NodeFile{VersionFile, ConfigFile, StatusFile, LogFile, MetricsFile, GoroutinesFile}

const (
	// filePatience is how long a file is waited for. A node that hangs still gives those that do not.
	filePatience = 15 * time.Second
	// nodesAtOnce bounds the nodes whose files are in memory.
	nodesAtOnce = 8
)

type supportBundle struct {
	Name    string   `json:"name"`
	Archive []byte   `json:"archive"` // a tar.gz
	Nodes   []string `json:"nodes"`   // that gave some or all of their files
	Silent  []string `json:"silent_nodes"`
	Missing []string `json:"missing"` // what was left out, and why
}

func (b *supportBundle) File() (string, []byte) { return b.Name, b.Archive }

func (b *supportBundle) Print(w io.Writer) {
	fmt.Fprintf(w, "It has the files of %s: %s.\n", plain.Count(len(b.Nodes), "node", "nodes"), strings.Join(b.Nodes, ", "))
	for _, missing := range b.Missing {
		fmt.Fprintln(w, "Missing:", plain.Line(missing))
	}
	fmt.Fprintln(w, "It holds no secrets and no files' contents, but it does hold names and addresses.")
}

// bundler gathers a supportBundle.
type bundler struct {
	service *Service

	mu      sync.Mutex
	bundle  supportBundle
	archive *archive
}

func (s *Service) bundleSupport(ctx context.Context, _ *noRequest) (*supportBundle, error) {
	began := time.Now().UTC()
	folder := "sheaf-support-" + began.Format("20060102-150405")
	b := bundler{service: s, archive: newArchive(folder, began)}
	b.bundle = supportBundle{Name: folder + ".tar.gz", Nodes: []string{}, Silent: []string{}, Missing: []string{}}
	b.addCluster(ctx)
	b.addNodes(ctx)
	for _, list := range [][]string{b.bundle.Nodes, b.bundle.Silent, b.bundle.Missing} {
		slices.Sort(list)
	}
	var summary strings.Builder
	fmt.Fprintf(&summary, "A support bundle, made at %s by Sheaf %s.\n", formatTime(began), Version())
	b.bundle.Print(&summary)
	contents, err := b.archive.end("README.txt", []byte(summary.String()))
	if err != nil {
		return nil, err
	}
	b.bundle.Archive = contents
	return &b.bundle, ctx.Err()
}

func (b *bundler) add(path string, contents []byte, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if err == nil {
		err = b.archive.add(path, contents)
	}
	if err != nil {
		b.bundle.Missing = append(b.bundle.Missing, path+": "+err.Error())
	}
}

func (b *bundler) addCluster(ctx context.Context) {
	s, all := b.service, new(value.Number(math.MaxInt32))
	addResult(ctx, b, "events", s.listEvents, &eventsRequest{Limit: all})
	addResult(ctx, b, "audit", s.listChanges, &auditRequest{Limit: all})
	addResult(ctx, b, "status", s.clusterStatus, new(noRequest))
	addResult(ctx, b, "jobs", s.listJobs, &listJobsRequest{All: true})
	if s.Waiting == nil {
		addResult(ctx, b, "config", s.exportConfig, nil)
		addResult(ctx, b, "volumes", s.listVolumes, nil)
		addResult(ctx, b, "exports", s.listExports, nil)
		addResult(ctx, b, "schedules", s.listSchedules, nil)
	}
}

// addResult adds what a command answers, as text and as JSON. A nil request is an empty one.
func addResult[Request any, R Result](ctx context.Context, b *bundler, name string, command func(context.Context, *Request) (R, error), request *Request) {
	if request == nil {
		request = new(Request)
	}
	result, err := patiently(ctx, func(ctx context.Context) (R, error) { return command(ctx, request) })
	if err != nil {
		b.add(name+".json", nil, err)
		return
	}
	var text strings.Builder
	result.Print(&text)
	b.add(name+".txt", []byte(plain.Text(text.String())), nil)
	encoded, err := json.Marshal(result)
	b.add(name+".json", plain.JSON(append(encoded, '\n')), err)
}

// patiently leaves behind work that takes longer than filePatience.
func patiently[R any](ctx context.Context, work func(context.Context) (R, error)) (none R, _ error) {
	ctx, cancel := context.WithTimeoutCause(ctx, filePatience, fmt.Errorf("it did not come within %s", filePatience))
	defer cancel()
	var result R
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = work(ctx)
		done <- err
	}()
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
		return none, context.Cause(ctx)
	}
}

func (b *bundler) addNodes(ctx context.Context) {
	nodes := b.service.DB.Map().Nodes
	if len(nodes) == 0 {
		nodes = []*vldb.Node{{Name: "this-node"}} // it has not joined yet
	}
	var all sync.WaitGroup
	turns := make(chan struct{}, nodesAtOnce)
	for _, n := range nodes {
		if n.Runs() {
			turns <- struct{}{}
			all.Go(func() {
				b.addNode(ctx, n.ID, n.Name)
				<-turns
			})
		}
	}
	all.Wait()
}

func (b *bundler) addNode(ctx context.Context, id cf.NodeID, name string) {
	contents, failures := make([][]byte, len(nodeFiles)), make([]error, len(nodeFiles))
	var all sync.WaitGroup
	for i, file := range nodeFiles {
		all.Go(func() {
			contents[i], failures[i] = patiently(ctx, func(ctx context.Context) ([]byte, error) { return b.service.NodeFile(ctx, id, file) })
		})
	}
	all.Wait()
	answered := slices.Contains(failures, nil)
	for i, file := range nodeFiles {
		if answered {
			b.add("nodes/"+name+"/"+string(file), contents[i], failures[i])
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if answered {
		b.bundle.Nodes = append(b.bundle.Nodes, name)
		return
	}
	b.bundle.Silent = append(b.bundle.Silent, name)
	b.bundle.Missing = append(b.bundle.Missing, fmt.Sprintf("all of %s (%v): if it runs, give this command there too", name, failures[0]))
}
