package sshd

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
)

var (
	errRemoved = errors.New("your key has been removed: ask an administrator to add it again")
	errIdle    = fmt.Errorf("nothing has happened for %d minutes: log in again", int(idleTimeout.Minutes()))
	errHungUp  = errors.New("the client has gone")
	errCutOff  = errors.New("this node has no quorum, so it cannot tell whether a key was removed: " +
		"`cluster status` still answers and says why; for the rest, log in to another node, or run `sheaf` on this one")
)

// connection is one that has logged in.
type connection struct {
	*Server
	from     netip.Addr
	name     string
	key      []byte
	activity activity
}

func (c *connection) serve(conn ssh.Conn, channels <-chan ssh.NewChannel) {
	ctx, end := context.WithCancelCause(c.life)
	hungUp := make(chan struct{})
	var parts sync.WaitGroup
	c.activity.note(c.Now(), 0, 0)
	parts.Go(func() {
		end(c.watch(ctx))
		select {
		case <-hungUp:
		case <-time.After(c.farewell):
			_ = conn.Close() // which ends every read and write
		}
	})
	for offered := range channels {
		if s, requests := c.accept(offered); s != nil {
			parts.Go(func() { s.serve(ctx, requests) })
		}
	}
	end(errHungUp)
	close(hungUp)
	parts.Wait()
	c.Log.Debug("an SSH connection ended", "key", c.name, "from", c.from, "reason", context.Cause(ctx))
}

// accept returns nil if it refuses. An answer that cannot be sent is one to a client that has gone.
func (c *connection) accept(offered ssh.NewChannel) (*session, <-chan *ssh.Request) {
	if offered.ChannelType() != "session" {
		_ = offered.Reject(ssh.Prohibited, "Sheaf forwards nothing: connect to the service itself")
		return nil, nil
	}
	release, err := c.sessions.take(c.name, "sessions")
	if err != nil {
		_ = offered.Reject(ssh.ResourceShortage, err.Error())
		return nil, nil
	}
	channel, requests, err := offered.Accept()
	if err != nil {
		release()
		return nil, nil
	}
	return &session{connection: c, channel: channel, release: release}, requests
}

// watch returns why the connection has to end.
func (c *connection) watch(ctx context.Context) error {
	ticker := time.NewTicker(c.watchEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-ticker.C:
		}
		if _, err := c.caller(); err != nil {
			return err
		}
		if c.activity.idle(c.Now()) {
			return errIdle
		}
	}
}

// caller returns who the key stands for now.
func (c *connection) caller() (admin.Caller, error) {
	credential, err := c.credential(c.key)
	if errors.Is(err, errUnknownKey) || credential.Name != c.name {
		err = errRemoved
	}
	if err != nil {
		return admin.Caller{}, err
	}
	return admin.Caller{Name: credential.Name, Role: credential.Rights, Via: admin.BySSH, From: c.from.String()}, nil
}

// Run implements admin.Runner.
func (c *connection) Run(ctx context.Context, command *admin.Command, request any, each func(admin.Result) error) error {
	caller, err := c.caller()
	if err != nil {
		return err
	}
	if !command.AnswersCutOff() {
		if !c.Current() {
			return errCutOff
		}
		tell := each
		each = func(part admin.Result) error {
			if command.Streams() && !c.Current() {
				return errCutOff
			}
			return tell(part)
		}
	}
	c.activity.note(c.Now(), +1, 0)
	defer func() { c.activity.note(c.Now(), -1, 0) }()
	if command.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, command.Timeout)
		defer cancel()
	}
	err = c.Runner(caller).Run(ctx, command, request, each)
	if errors.Is(err, context.DeadlineExceeded) {
		return errors.New("the other nodes did not answer in time: `sheaf cluster status` may say why")
	}
	return err
}
