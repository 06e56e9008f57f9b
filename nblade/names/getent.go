package names

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"time"
)

// getent is the path of the program that asks the C library's name service switch.
type getent string

const (
	// The exit statuses of getent(1). musl's has no database initgroups.
	getentUnknownDatabase = 1
	getentUnknownKey      = 2

	// maxOutput is what is kept of a program's output. A large group's members run past it, and are not needed.
	maxOutput = 64 << 10
)

func (g getent) line(ctx context.Context, db database, key string) (string, error) {
	out, status, err := run(ctx, string(g), string(db), key)
	if status == getentUnknownKey {
		return "", ErrUnknown
	}
	line, _, _ := strings.Cut(string(out.kept), "\n")
	return line, err
}

func (g getent) groupsOf(ctx context.Context, user string) (gids []uint32, err error) {
	if strings.HasPrefix(user, "-") {
		return nil, fmt.Errorf("the name %.40q would be taken for an option", user)
	}
	out, status, err := run(ctx, string(g), "initgroups", user)
	list := strings.TrimPrefix(string(out.kept), user)
	if status == getentUnknownDatabase {
		out, _, err = run(ctx, "id", "-G", user)
		list = string(out.kept)
	}
	if err != nil {
		return nil, err
	}
	if out.cut {
		return nil, ErrTooManyGroups
	}
	for word := range strings.FieldsSeq(list) {
		gid, err := parseID(word)
		if err != nil {
			return nil, fmt.Errorf("among the groups of %.40q, %w", user, err)
		}
		gids = append(gids, gid)
	}
	return gids, nil
}

// run starts a program without a shell. The status is zero unless it has ended by itself with another.
func run(ctx context.Context, program string, args ...string) (out *output, status int, err error) {
	out = new(output)
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stdout, cmd.WaitDelay = out, time.Second
	cmd.Env = []string{"LC_ALL=C"} // ours may hold the cluster's secret
	if err = cmd.Run(); err == nil {
		return out, 0, nil
	}
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		status = max(exit.ExitCode(), 0)
	}
	return out, status, fmt.Errorf("%s %s: %w", program, args[0], err)
}

type output struct {
	kept []byte
	cut  bool
}

func (o *output) Write(p []byte) (int, error) {
	room := maxOutput - len(o.kept)
	o.kept, o.cut = append(o.kept, p[:min(len(p), room)]...), o.cut || len(p) > room
	return len(p), nil
}
