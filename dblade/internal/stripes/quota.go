package stripes

import (
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/quotas"
	"github.com/sheafnas/sheaf/vldb"
)

// cloneWait bounds the time that a question about credit spends on finishing clones.
const cloneWait = time.Second

// Bank returns the member's credit.
func (k *Keeper) Bank() *quotas.Bank { return k.bank }

// charge logs a change that adds only to the member's own files.
func (k *Keeper) charge(v *vldb.Volume, command cf.Command, res *cf.Outcome) error {
	loan := k.bank.Loan(v)
	defer loan.Close()
	return loan.Change(0, command, res)
}

// chargeClone logs a clone whose other stripes reach the ledger as their members obey.
func (k *Keeper) chargeClone(v *vldb.Volume, term uint64, command cf.Command, res *cf.Outcome) error {
	loan := k.bank.Loan(v)
	defer loan.Close()
	defer k.clones.raise()
	return loan.Change(term, command, res)
}

// finishCharges reports whether the ledgers have all that the writes and clones which ended here have added.
func (k *Keeper) finishCharges(v *vldb.Volume) bool {
	if len(v.Members) == 1 {
		return true
	}
	term, err := k.member.Lease()
	return err == nil && k.FinishReports(v) == nil &&
		k.clones.resolve(term, func() bool { return k.FinishIntents(v, k.Scheduler.Now()+cloneWait) == nil })
}
