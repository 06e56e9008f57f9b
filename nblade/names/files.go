package names

import (
	"bufio"
	"context"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
)

// Files are read again for each lookup, so an edit shows as a change in any other service would.

// maxLine leaves room for a group of 100,000 users.
const maxLine = 1 << 20

// eachLine calls visit, until that reports that it is done, with the lines that are neither blank nor comments.
func eachLine(ctx context.Context, path string, visit func(line string) (done bool, err error)) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	lines := bufio.NewScanner(file)
	lines.Buffer(nil, maxLine)
	for n := 1; lines.Scan(); n++ {
		if err := ctx.Err(); err != nil {
			return err
		}
		if line := strings.TrimSpace(lines.Text()); line != "" && line[0] != '#' {
			if done, err := visit(line); err != nil {
				return fmt.Errorf("%s:%d: %w", path, n, err)
			} else if done {
				return nil
			}
		}
	}
	if err := lines.Err(); err != nil {
		return fmt.Errorf("read %s: %w", path, err)
	}
	return nil
}

// accountFiles holds the path of each database.
type accountFiles map[database]string

func (files accountFiles) line(ctx context.Context, db database, key string) (found string, err error) {
	id, notID := parseID(key)
	err = eachLine(ctx, files[db], func(line string) (bool, error) {
		head, err := parseGroup(line)
		if err == nil && (notID == nil && head.GID == id || notID != nil && head.Name == key) {
			found = line
		}
		return found != "", err
	})
	if err == nil && found == "" {
		err = ErrUnknown
	}
	return found, err
}

func (files accountFiles) groupsOf(ctx context.Context, user string) (gids []uint32, err error) {
	err = eachLine(ctx, files[groupDatabase], func(line string) (bool, error) {
		group, err := parseGroup(line)
		if err != nil {
			return false, err
		}
		for member := range strings.SplitSeq(strings.SplitN(line, ":", 4)[3], ",") {
			if strings.TrimSpace(member) == user {
				gids = append(gids, group.GID)
				break
			}
		}
		return false, nil
	})
	return gids, err
}

// HostsFile is a Resolver that knows only the file at this path, in the format of hosts(5).
type HostsFile string

func (path HostsFile) each(ctx context.Context, visit func(addr netip.Addr, names []string)) error {
	return eachLine(ctx, string(path), func(line string) (bool, error) {
		line, _, _ = strings.Cut(line, "#")
		fields := strings.Fields(line)
		addr, err := netip.ParseAddr(fields[0])
		if err != nil {
			return false, fmt.Errorf("%.60q is not an address", fields[0])
		}
		visit(plainAddress(addr), fields[1:])
		return false, nil
	})
}

// LookupNetIP implements Resolver.
func (path HostsFile) LookupNetIP(ctx context.Context, _, host string) (found []netip.Addr, err error) {
	host = plainName(host)
	err = path.each(ctx, func(addr netip.Addr, names []string) {
		if slices.ContainsFunc(names, func(name string) bool { return plainName(name) == host }) {
			found = append(found, addr)
		}
	})
	return found, err
}

// LookupAddr implements Resolver.
func (path HostsFile) LookupAddr(ctx context.Context, wanted string) (found []string, err error) {
	err = path.each(ctx, func(addr netip.Addr, names []string) {
		if addr.String() == wanted {
			found = append(found, names...)
		}
	})
	return found, err
}
