package vod

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

func (w *worker) clone() error {
	if w.job.Target == 0 {
		if err := w.awaitLeaders(); err != nil {
			return err
		}
		add := &vldb.AddClone{Claim: w.claim()}
		w.config.Random(add.HandleKey[:])
		if err := w.commit(add); err != nil {
			return err
		}
	}
	return w.createTarget()
}

// createTarget brings the job's new volume online, which ends the job. If that fails, the VLDB has the volume deleted.
func (w *worker) createTarget() error {
	v, err := w.volume(w.job.Target)
	if err != nil {
		return err
	}
	if err := w.createMembers(w.ctx, v); err != nil {
		return err
	}
	return w.commit(&vldb.SetState{Volume: v.ID, State: vldb.Online, By: w.id.Node, Now: w.config.Now()})
}

// resumeCreation waits for nodes that are down, since the whole cluster may be starting.
func (w *worker) resumeCreation() error {
	err := w.createTarget()
	if errors.Is(err, cf.ErrUnavailable) {
		return w.wait(err)
	}
	return err
}

func (w *worker) destroyVolume() error { return w.Delete(w.ctx, w.job.Volumes[0]) }

func (w *worker) restore() error {
	if !w.job.Committed {
		if err := w.awaitLeaders(); err != nil {
			return err
		}
		if err := w.commit(&vldb.CommitRestore{Claim: w.claim()}); err != nil {
			return err
		}
	}
	v, err := w.volume(w.job.Volumes[0])
	if err != nil {
		return err
	}
	return w.awaitMembers(cf.MemberGoal{Era: v.Restored.Era})
}
