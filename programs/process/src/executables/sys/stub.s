# The routines of a station. `stub.rs` describes each, and gives the values of the names in braces.
# The code runs at another address than it is assembled for, so it refers only to itself and to what follows it.

.Lstub_start:
.set .Lstub_common, .Lstub_start + {page}
.set .Lstub_home, .Lstub_start + {home}

.irp routine, run, copy, syscall, fork, ask, visit, go_home, entry, handler, restorer
    jmp .Lstub_\routine
    .balign 8
.endr

.macro stub_push_saved
    .irp register, rbx, rbp, r12, r13, r14, r15
        push \register
    .endr
.endm

.macro stub_pop_saved
    .irp register, r15, r14, r13, r12, rbp, rbx
        pop \register
    .endr
.endm

.macro stub_call number
    mov eax, \number
    syscall
.endm

# Fails unless the caller is in the station whose desk is in rdi.
.macro stub_check_place
    cmp rdi, [rip + .Lstub_common + {place}]
    jne .Lstub_fail
.endm

# ---- Passing the turn

# Leaves the simulator's thread on its stack, and has the desk in rdi go on at rsi.
.Lstub_switch:
    stub_push_saved
    mov [rip + .Lstub_common + {traveller}], rsp
# From here until it is woken, an OS process uses no stack, and keeps its own desk in rbx.
.Lstub_pass:
    mov rbx, [rip + .Lstub_common + {place}]
    mov [rip + .Lstub_common + {next}], rsi
    mov [rip + .Lstub_common + {place}], rdi
    mov dword ptr [rdi], 1
    mov esi, 1                          # FUTEX_WAKE
    mov edx, 1
    stub_call 202                       # futex
.Lstub_wait:
    xor eax, eax
    xchg [rbx], eax
    test eax, eax
    jnz .Lstub_woken
    mov rdi, rbx
    xor esi, esi                        # FUTEX_WAIT
    xor edx, edx
    xor r10d, r10d
    stub_call 202                       # futex
    jmp .Lstub_wait
.Lstub_woken:
    jmp [rip + .Lstub_common + {next}]

# Goes on as the simulator's thread.
.Lstub_arrive:
    mov rsp, [rip + .Lstub_common + {traveller}]
    stub_pop_saved
    mov rax, [rip + .Lstub_common + {reply}]
    ret

.Lstub_ask:
    lea rsi, [rip + .Lstub_serve]
    jmp .Lstub_switch
.Lstub_serve:
    lea rsp, [rip + .Lstub_common + {stack_top}]
    mov rdi, rbx
    mov rsi, [rip + .Lstub_common + {request} + 8]
    mov rdx, [rip + .Lstub_common + {request} + 16]
    mov rcx, [rip + .Lstub_common + {request} + 24]
    call [rip + .Lstub_common + {request}]
    mov [rip + .Lstub_common + {reply}], rax
    lea rdi, [rip + .Lstub_home]
    lea rsi, [rip + .Lstub_arrive]
    jmp .Lstub_pass

# Home blocks all signals while the thread is away, since a handler would use the thread's stack.
.Lstub_visit:
    lea rax, [rip + .Lstub_home]
    cmp rax, [rip + .Lstub_common + {place}]
    jne .Lstub_move
    mov r8, rdi
    lea rsi, [rip + .Lstub_all_signals]
    lea rdx, [rip + .Lstub_common + {home_mask}]
    call .Lstub_set_mask
    mov rdi, r8
    cmp byte ptr [rip + .Lstub_common + {may_travel}], 0
    jne .Lstub_move
    call .Lstub_restore_mask
.Lstub_fail:
    movabs rax, {failed}
    ret
.Lstub_move:
    mov qword ptr [rip + .Lstub_common + {reply}], 0
    lea rsi, [rip + .Lstub_arrive]
    jmp .Lstub_switch

.Lstub_go_home:
    lea rdi, [rip + .Lstub_home]
    cmp rdi, [rip + .Lstub_common + {place}]
    je .Lstub_return
    call .Lstub_move
.Lstub_restore_mask:
    lea rsi, [rip + .Lstub_common + {home_mask}]
    xor edx, edx
.Lstub_set_mask:
    mov edi, 2                          # SIG_SETMASK
    mov r10d, 8
    stub_call 14                        # rt_sigprocmask
.Lstub_return:
    ret

# ---- Real system calls

.Lstub_syscall:
    stub_check_place
    lea r11, [rip + .Lstub_common + {call}]
    .set .Lstub_at, 0
    .irp register, rax, rdi, rsi, rdx, r10, r8, r9
        mov \register, [r11 + .Lstub_at]
        .set .Lstub_at, .Lstub_at + 8
    .endr
    syscall
    ret

.Lstub_fork:
    stub_check_place
    mov r9, rdx
    mov rdi, rsi
    xor esi, esi
    stub_call 56                        # clone
    test rax, rax
    jnz .Lstub_return
    # The child may share the caller's stack, so it does not touch that.
    mov rbx, r9
    mov edi, 1                          # PR_SET_PDEATHSIG
    mov esi, 9                          # SIGKILL
    stub_call 157                       # prctl
    stub_call 110                       # getppid
    cmp rax, [rip + .Lstub_common + {parent}]
    jne .Lstub_exit
    lea rdi, [rbx + {alternate}]
    xor esi, esi
    stub_call 131                       # sigaltstack
    mov edi, 59                         # PR_SET_SYSCALL_USER_DISPATCH
    mov esi, 1
    lea rdx, [rip + .Lstub_start]
    mov r10d, {page}
    xor r8d, r8d
    stub_call 157                       # prctl
    jmp .Lstub_wait
.Lstub_exit:
    stub_call 231                       # exit_group

# ---- Running a program, and copying its memory

.Lstub_copy:
    stub_check_place
    mov rdi, rsi
    mov rsi, rdx
.Lstub_guarded:
    rep movsb
    xor eax, eax
    ret

.Lstub_run:
    stub_check_place
    or byte ptr [rsi], 0
    or byte ptr [rsi + {context_size} - 1], 0
.Lstub_guarded_end:
    stub_push_saved
    rdfsbase rax
    push rax
    push rax
    stmxcsr [rsp]
    mov [rip + .Lstub_common + {caller}], rsp
    mov [rip + .Lstub_common + {running}], rsi
    mov r11, rsi
    call .Lstub_load_vectors
    mov rax, [r11 + {fs_base}]
    wrfsbase rax
    mov rax, [r11 + {rip}]
    mov [rip + .Lstub_common + {target}], rax
    mov rax, [r11 + {flags}]
    and eax, 0xcd5                      # The arithmetic flags and the direction
    push rax
    popfq
    lea rsp, [r11 + {registers}]
    .irp register, r8, r9, r10, r11, r12, r13, r14, r15, rdi, rsi, rbp, rbx, rdx, rax, rcx, rsp
        pop \register
    .endr
    jmp [rip + .Lstub_common + {target}]

# Like `syscall`, this may change only rcx and r11.
.Lstub_entry:
    mov r11, [rip + .Lstub_common + {running}]
    mov [r11 + {rsp}], rsp
    lea rsp, [r11 + {rsp}]
    .irp register, rcx, rax, rdx, rbx, rbp, rsi, rdi, r15, r14, r13, r12, r11, r10, r9, r8
        push \register
    .endr
    mov [r11 + {rip}], rcx
    mov rsp, [rip + .Lstub_common + {caller}]
    pushfq
    pop rax
    mov [r11 + {flags}], rax
    mov [r11 + {registers} + 24], rax   # r11
    cld
    xor edi, edi
    call .Lstub_save_vectors
# Saves the rest of the context in r11, and returns edi from `run`.
.Lstub_save:
    rdfsbase rax
    mov [r11 + {fs_base}], rax
.Lstub_leave:
    mov qword ptr [rip + .Lstub_common + {running}], 0
    mov rsp, [rip + .Lstub_common + {caller}]
    ldmxcsr [rsp]
    pop rax
    pop rax
    wrfsbase rax
    stub_pop_saved
    mov eax, edi
    ret

# ---- The vector registers of the context in r11
#
# `xsave` and `xrstor` together take longer than all the rest of a call. So the usual state is moved by hand, in the
# same format. That is one with an empty x87 stack, and with zeros in the upper parts of the first 16 vector registers.
# The simulator always has such a state, with the default control word of the x87.

.set .Lstub_x87_status, 2
.set .Lstub_x87_tags, 4
.set .Lstub_mxcsr, 24
.set .Lstub_components, 512

.macro stub_move is_load, instruction, register, address:vararg
    .if \is_load
        \instruction \register, \address
    .else
        \instruction \address, \register
    .endif
.endm

# Moves the registers of SSE, and those of AVX-512 if the components in esi include them. Then it returns.
.macro stub_move_by_hand is_load
    .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
        stub_move \is_load, movaps, xmm\n, [r11 + 160 + 16 * \n]
    .endr
    test esi, 0x80
    jz .Lstub_return
    mov rax, [rip + .Lstub_common + {masks_offset}]
    .irp n, 0, 1, 2, 3, 4, 5, 6, 7
        stub_move \is_load, kmovq, k\n, [r11 + rax + 8 * \n]
    .endr
    mov rax, [rip + .Lstub_common + {high_offset}]
    .irp n, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31
        stub_move \is_load, vmovups, zmm\n, [r11 + rax + 64 * (\n - 16)]
    .endr
    ret
.endm

.Lstub_load_vectors:
    mov rsi, [rip + .Lstub_common + {by_hand}]
    test esi, esi
    jz .Lstub_load_all
    cmp rsi, [r11 + .Lstub_components]
    jne .Lstub_load_all
    # The status word cannot be loaded by itself. It is right already, unless another thread has changed it.
    fnstsw ax
    xor ax, [r11 + .Lstub_x87_status]
    and ax, 0x38ff
    or al, [r11 + .Lstub_x87_tags]
    test ax, ax
    jnz .Lstub_load_all
    cmp word ptr [r11], 0x37f
    je .Lstub_load_by_hand
    fldcw [r11]
.Lstub_load_by_hand:
    ldmxcsr [r11 + .Lstub_mxcsr]
    vzeroupper
    stub_move_by_hand 1
.Lstub_load_all:
    mov eax, {vectors}
    xor edx, edx
    xrstor64 [r11]
    ret

.Lstub_save_vectors:
    mov rsi, [rip + .Lstub_common + {by_hand}]
    test esi, esi
    jz .Lstub_save_all
    mov ecx, 1                          # Which components are in use
    xgetbv
    test al, 0x44
    jnz .Lstub_save_all
    mov dword ptr [r11], 0x37f
    test al, 1
    jz .Lstub_save_by_hand
    fnstsw [r11 + .Lstub_x87_status]
    fxam
    fnstsw ax
    and ax, 0x7d80                      # The top of the stack, the class of its value, and a pending exception
    cmp ax, 0x4100
    jne .Lstub_save_all
    fnstcw [r11]
    cmp word ptr [r11], 0x37f
    je .Lstub_save_by_hand
    fninit
.Lstub_save_by_hand:
    mov byte ptr [r11 + .Lstub_x87_tags], 0
    mov [r11 + .Lstub_components], rsi
    stmxcsr [r11 + .Lstub_mxcsr]
    stub_move_by_hand 0
.Lstub_save_all:
    mov eax, {vectors}
    xor edx, edx
    xsave64 [r11]
    fninit
    cmp byte ptr [rip + .Lstub_common + {has_avx}], 0
    je .Lstub_return
    vzeroupper
    ret

# ---- Signals

# It is given the signal in edi, its siginfo_t in rsi, and its ucontext_t in rdx. No signal is blocked while it
# runs, so it need not return.
.Lstub_handler:
    mov r11, [rip + .Lstub_common + {running}]
    mov r8, [rdx + {signalled_rip}]
    lea rax, [rip + .Lstub_start]
    sub r8, rax
    cmp dword ptr [rsi + 8], 0          # si_code
    jg .Lstub_raised
    # Another OS process has sent the signal. The watchdog repeats one that comes at a bad moment.
    cmp r8, {page}
    jb .Lstub_return
    test r11, r11
    jz .Lstub_sent_to_simulator
    cmp edi, {stop}
    je .Lstub_in_program
    ret
.Lstub_sent_to_simulator:
    cmp edi, {recall}
    je .Lstub_in_simulator
    ret

.Lstub_raised:
    test r11, r11
    jnz .Lstub_in_program
    lea r8, [r8 + rax]
    lea rax, [rip + .Lstub_guarded]
    cmp r8, rax
    jb .Lstub_in_simulator
    lea rax, [rip + .Lstub_guarded_end]
    cmp r8, rax
    jae .Lstub_in_simulator
    mov rsp, [rdx + {signalled_rsp}]
    jmp .Lstub_fail

.Lstub_in_simulator:
    cmp edi, 31                         # SIGSYS
    jne .Lstub_send_home
    sub qword ptr [rdx + {signalled_rip}], 2
.Lstub_send_home:
    mov rax, [rip + .Lstub_common + {home_mask}]
    mov [rdx + {signalled_mask}], rax
    # With flags that are not valid, rt_sigreturn leaves home's own alternate stack as it is.
    mov dword ptr [rdx + {signalled_stack_flags}], 4
    mov [rip + .Lstub_common + {traveller}], rdx
    lea rdi, [rip + .Lstub_home]
    lea rsi, [rip + .Lstub_resume_frame]
    jmp .Lstub_pass
.Lstub_resume_frame:
    mov rsp, [rip + .Lstub_common + {traveller}]
.Lstub_restorer:
    stub_call 15                        # rt_sigreturn

.Lstub_in_program:
    .irp offset, 0, 8, 16, 24
        mov rax, [rsi + \offset]
        mov [rip + .Lstub_common + {signal} + \offset], rax
    .endr
    # A fault in `run` itself means that the processor has rejected the context, which then stays as it is.
    cmp r8, {page}
    jb .Lstub_leave
    mov r9d, edi
    lea rsi, [rdx + {signalled}]
    lea rdi, [r11 + {registers}]
    mov ecx, 18
    rep movsq
    mov rcx, [rdx + {signalled_vectors}]
    mov eax, {vectors}
    xor edx, edx
    xrstor64 [rcx]
    call .Lstub_save_all
    mov edi, r9d
    jmp .Lstub_save

.Lstub_all_signals:
    .quad -1
