package testbed

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/tools/testbed/agent"
)

// FailoverLimit is the longest that Sheaf promises to keep a client waiting.
const FailoverLimit = 5 * time.Second

// Limit is the longest pause that Sheaf promises for a fault.
func (f Fault) Limit() time.Duration {
	if f == PlannedStop {
		return time.Second
	}
	return FailoverLimit
}

// Drill is a kernel client that writes to vol0 and checks it, through every
// floating address of a cluster at once, while the cluster suffers faults.
type Drill struct {
	cluster *Cluster
	script  *Script
}

// Pauses are the longest times that the client took over a round of work, which
// needs every member of a volume of three stripes.
type Pauses struct {
	Loss   time.Duration // from the fault until all mounts work without the node
	Return time.Duration // from then until the cluster is healthy again
	// These name the slowest of each kind of worker.
	Slowest, SlowestAtReturn string
}

// rebindDelay is how long Linux waits when a portmapper refuses its connection, as the
// machine of a killed node does. Only NLM asks the portmapper again.
const rebindDelay = 5 * time.Second

// Late returns those of the Slowest that took more than a limit. After a kill,
// a round that locks through NLM has a second more than rebindDelay.
func (p Pauses) Late(fault Fault, limit time.Duration) (late []string) {
	for worker := range strings.SplitSeq(p.Slowest, ", ") {
		head, _, _ := strings.Cut(worker, " at ")
		took, err := time.ParseDuration(head[strings.LastIndex(head, " ")+1:])
		allowed := limit
		if strings.HasPrefix(worker, "NLM ") && (fault == Kill || fault == Blackout) {
			allowed = rebindDelay + time.Second
		}
		if err != nil || took > allowed {
			late = append(late, worker)
		}
	}
	return late
}

// StartDrill mounts under /mnt, with no option but the version, and starts to write.
func StartDrill(g *Guest, c *Cluster, version Version) (*Drill, error) {
	return StartDrillOf(g, c, `
		for address in `+strings.Join(c.Floating, " ")+`; do
			mkdir /mnt/$address
			mount -t nfs -o vers=`+string(version)+` $address:/vol0 /mnt/$address
		done
		guest steady /mnt/*
		umount /mnt/*
		rmdir /mnt/*`)
}

// StartDrillOf is StartDrill for another script, which has to run a crew of tools/guest.
func StartDrillOf(g *Guest, c *Cluster, text string) (*Drill, error) {
	script, err := g.Start(text)
	if err != nil {
		return nil, err
	}
	d := &Drill{cluster: c, script: script}
	if err := d.await(true); err != nil {
		return nil, err
	}
	_, _, err = d.lap()
	return d, err
}

// Suffer inflicts a fault, keeps it up until the client has got past it, mends
// it, and waits until the cluster is healthy.
func (d *Drill) Suffer(fault Fault, n *Node) (pauses Pauses, err error) {
	if err := d.awaitAddressOn(n); err != nil {
		return pauses, err
	}
	mend, err := d.cluster.Inflict(fault, n)
	if err != nil {
		return pauses, err
	}
	if fault == Blackout {
		if err := mend(); err != nil {
			return pauses, err
		}
		pauses.Loss, pauses.Slowest, err = d.lap()
		return pauses, err
	}
	if pauses.Loss, pauses.Slowest, err = d.lap(); err != nil {
		return pauses, err
	}
	if err := mend(); err != nil {
		return pauses, err
	}
	if err := d.cluster.AwaitHealthy(); err != nil {
		return pauses, err
	}
	pauses.Return, pauses.SlowestAtReturn, err = d.lap()
	return pauses, err
}

// awaitAddressOn makes sure that the node's loss takes an address from the client.
func (d *Drill) awaitAddressOn(n *Node) error {
	return Eventually(func() error {
		for _, address := range d.cluster.Floating {
			if holds, err := n.holds(address); holds || err != nil {
				return err
			}
		}
		return fmt.Errorf("%s holds no floating address", n.Name)
	})
}

// Finish lets the script check its work and unmount. It has to pause once for each step.
func (d *Drill) Finish(steps ...func()) error {
	if err := d.script.answer(agent.FinishLine); err != nil {
		return err
	}
	for _, step := range steps {
		if err := d.await(true); err != nil {
			return err
		}
		step()
		if err := d.script.Resume(); err != nil {
			return err
		}
	}
	return d.await(false)
}

// lap waits for progress on every mount, and returns the longest round since the last lap.
func (d *Drill) lap() (longest time.Duration, slowest string, err error) {
	if err := errors.Join(d.script.Resume(), d.await(true)); err != nil {
		return 0, "", err
	}
	printed := d.script.Output()
	first, slowest, _ := strings.Cut(printed[strings.LastIndex(printed, "\n")+1:], " ")
	longest, err = time.ParseDuration(first)
	return longest, slowest, err
}

func (d *Drill) await(pause bool) error {
	paused, err := d.script.Next()
	if err == nil && paused != pause {
		err = errors.New("out of step with the host")
	}
	if err != nil {
		return fmt.Errorf("the client: %w\n%s", err, d.script.Output())
	}
	return nil
}
