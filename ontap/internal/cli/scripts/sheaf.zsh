#compdef sheaf
# Completion of sheaf for zsh. Sheaf reads the line: nothing here is evaluated.
_sheaf() {
	local program=${(Q)words[1]} line="${words[1,CURRENT-1]} $QIPREFIX$PREFIX"
	local -a answer choices
	answer=("${(@f)$(command "${program/#\~\//$HOME/}" completion offer zsh "$line" '' 2>/dev/null)}")
	choices=("${(@)answer[2,-1]}")
	case $answer[1] in
	files) compset -P 1 '--*='; _files ;;
	dirs) compset -P 1 '--*='; _files -/ ;;
	words) _describe -V sheaf choices ;;
	*) return 1 ;;
	esac
}

if [[ $funcstack[1] == _sheaf ]]; then # loaded from $fpath
	_sheaf "$@"
else
	(( $+functions[compdef] )) || { autoload -Uz compinit && compinit; }
	compdef _sheaf sheaf
fi
