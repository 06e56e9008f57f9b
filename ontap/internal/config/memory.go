package config

import (
	"fmt"
	"io/fs"
	"math"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/sheafnas/sheaf/dblade"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	minCache = dblade.MinCache
	maxCache = 1 << 42
)

func checkCache(size uint64) error {
	if size < minCache || size > maxCache {
		return fmt.Errorf("the cache takes between %s and %s, not %s",
			vldb.FormatSize(minCache), vldb.FormatSize(maxCache), vldb.FormatSize(size))
	}
	return nil
}

// defaultCache is one node's share of a quarter of the memory, in whole MiB.
func defaultCache(sharers int) value.Size {
	return value.Size(min(max(Memory()/4/uint64(sharers)&^(1<<20-1), minCache), maxCache))
}

// Memory returns the bytes of RAM, or the limit of this process's cgroup if that is lower.
func Memory() uint64 {
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) != nil {
		return 0
	}
	return min(info.Totalram*uint64(info.Unit), cgroupLimit(os.DirFS("/")))
}

// cgroupLimit returns the lowest limit on the way up from this process's cgroup,
// of version 1 or 2. In a container the lower folders are missing, and the top has it.
func cgroupLimit(root fs.FS) uint64 {
	lowest := uint64(math.MaxUint64)
	groups, _ := fs.ReadFile(root, "proc/self/cgroup") // without it there is no limit to find
	for line := range strings.Lines(string(groups)) {
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3)
		if len(fields) != 3 {
			continue
		}
		mount, file := "sys/fs/cgroup", "memory.max"
		if slices.Contains(strings.Split(fields[1], ","), "memory") {
			mount, file = "sys/fs/cgroup/memory", "memory.limit_in_bytes"
		} else if fields[1] != "" {
			continue
		}
		for dir, last := path.Clean("/"+fields[2]), ""; dir != last; dir, last = path.Dir(dir), dir {
			text, _ := fs.ReadFile(root, path.Join(mount, dir, file))
			if limit, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 64); err == nil {
				lowest = min(lowest, limit)
			}
		}
	}
	return lowest
}
