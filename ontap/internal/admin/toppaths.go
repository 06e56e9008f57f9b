package admin

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/meter"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	// pathPatience is the most that a frame waits for paths. It matters most when members are slow.
	pathPatience = 500 * time.Millisecond
	// pathLife is how long a renamed file can be shown by its old path.
	pathLife = 5 * time.Second
)

// pathCache holds the paths of the files in a watch's last frame. Each member has at most
// one question open, whose answer serves a later frame if it is too late for this one.
type pathCache struct {
	ask func(ctx context.Context, v *vldb.Volume, snapshot cf.SnapshotID, files []cf.FileID) ([][]byte, error)

	mu     sync.Mutex
	known  map[meter.File]knownPath
	asking map[pathHome]bool
}

type knownPath struct {
	path value.Path // empty if the file has none
	at   time.Time
}

type pathHome struct {
	member   cf.MemberID
	snapshot cf.SnapshotID
}

func newPathCache(s *Service) *pathCache {
	return &pathCache{ask: s.VOD.FindPaths, known: map[meter.File]knownPath{}, asking: map[pathHome]bool{}}
}

// find leaves out the files whose paths are not known.
func (c *pathCache) find(ctx context.Context, m *vldb.Map, files []meter.File) map[meter.File]value.Path {
	due := c.claimDue(m, files)
	done := make(chan struct{}, len(due))
	for home, files := range due {
		go func() {
			c.refresh(ctx, m.Volume(files[0].Volume), home, files)
			done <- struct{}{}
		}()
	}
	patience, cancel := context.WithTimeout(ctx, pathPatience)
	defer cancel()
	for range len(due) {
		select {
		case <-done:
		case <-patience.Done():
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	paths := map[meter.File]value.Path{}
	for file, known := range c.known {
		paths[file] = known.path
	}
	return paths
}

// claimDue forgets all other files, and returns those that the caller has to refresh.
func (c *pathCache) claimDue(m *vldb.Map, files []meter.File) map[pathHome][]meter.File {
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.known, func(f meter.File, _ knownPath) bool { return !slices.Contains(files, f) })
	due := map[pathHome][]meter.File{}
	for _, f := range files {
		if v := m.Volume(f.Volume); v != nil && time.Since(c.known[f].at) > pathLife {
			if home := (pathHome{v.Home(f.ID.Inode).ID, f.Snapshot}); !c.asking[home] {
				due[home] = append(due[home], f)
			}
		}
	}
	for home := range due {
		c.asking[home] = true
	}
	return due
}

// refresh keeps what was known of a file if some member does not answer.
func (c *pathCache) refresh(ctx context.Context, v *vldb.Volume, home pathHome, files []meter.File) {
	ids := make([]cf.FileID, len(files))
	for i, f := range files {
		ids[i] = f.ID
	}
	paths, err := c.ask(ctx, v, home.snapshot, ids)
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.asking, home)
	for i := range paths {
		path := value.Path(paths[i])
		if path == "" && err != nil {
			continue
		}
		if snapshot := v.Snapshot(home.snapshot); snapshot != nil && path != "" {
			path = "/.snapshot/" + value.Path(snapshot.Name) + path
		}
		c.known[files[i]] = knownPath{path, time.Now()}
	}
}
