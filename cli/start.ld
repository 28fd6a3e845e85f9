/* Written by benches/start-order. A pattern that no longer matches costs only time. */
SECTIONS { .text.start : {
  *(
    .text.*_RINvMNtNtCs*_3std4sync9once_lockINtB3_8OnceLockINtNtB5_14reentrant_lock13ReentrantLockINtNtCs*_4core4cell7RefCellINtNtNtNtB7_2io8buffered10linewriter10LineWriterNtNtB2e_5stdio9StdoutRawEEEE10initializeNCINvB2_11get_or_initNCNvB2V_7cleanup0E0zEB7_*
    .text.*_RINvNvMs2_NtCs*_5alloc7raw_vecINtB8_11RawVecInnerpE7reserve21do_reserve_and_handleNtNtBa_5alloc6GlobalECs*_3std*
    .text.*_RNCINvMs0_NtNtCs*_3std4sync4onceNtB8_4Once15call_once_forceNCINvMNtBa_9once_lockINtB1b_8OnceLockINtNtBa_14reentrant_lock13ReentrantLockINtNtCs*_4core4cell7RefCellINtNtNtNtBc_2io8buffered10linewriter10LineWriterNtNtB31_5stdio9StdoutRawEEEE10initializeNCINvB1a_11get_or_initNCNvB3I_7cleanup0E0zE0E0Bc_*
    .text.*_RNCINvMs0_NtNtCs*_3std4sync4onceNtB8_4Once9call_onceNCNvNtBc_2rt7cleanup0E0Bc_*
    .text.*_RNCNvNtNtNtCs*_3std3sys3env4unix6getenv0B9_*
    .text.*_RNvCs*_7___rustc12___rust_alloc*
    .text.*_RNvMNtCs*_5alloc6stringNtB2_6String15from_utf8_lossy*
    .text.*_RNvMNtNtNtNtCs*_3std3sys3pal4unix4timeNtB2_8Timespec12sub_timespec*
    .text.*_RNvMNtNtNtNtCs*_3std3sys3pal4unix4timeNtB2_8Timespec3now*
    .text.*_RNvMs0_NtNtNtNtCs*_3std3sys4sync4once5futexNtB5_4Once4call*
    .text.*_RNvMs16_NtCs*_3std4pathNtB6_4Path10__ends_with*
    .text.*_RNvMs16_NtCs*_3std4pathNtB6_4Path5__join*
    .text.*_RNvMs16_NtCs*_3std4pathNtB6_4Path6is_dir*
    .text.*_RNvMs3_NtCs*_5alloc7raw_vecINtB5_6RawVecINtNtB7_3vec3VechEE8grow_oneCs*_3std*
    .text.*_RNvMs3_NtCs*_5alloc7raw_vecINtB5_6RawVecTNtNtNtCs*_3std3ffi6os_str8OsStringBN_EE8grow_oneBT_*
    .text.*_RNvMs3_NtCs*_5alloc7raw_vecINtB5_6RawVechE8grow_oneB7_*
    .text.*_RNvMs4_NtCs*_5alloc7raw_vecNtB5_11RawVecInner11finish_growB7_*
    .text.*_RNvMs4_NtCs*_5alloc7raw_vecNtB5_11RawVecInner11finish_growCs*_3std*
    .text.*_RNvMs8_NtCs*_3std4pathNtB5_10Components25parse_next_component_back*
    .text.*_RNvMsi_NtNtNtCs*_3std3sys2fs4unixNtB5_4File6open_c*
    .text.*_RNvMsl_NtCs*_3std2fsNtB5_11OpenOptions5__open*
    .text.*_RNvNtCs*_3std2rt7cleanup*
    .text.*_RNvNtCs*_3std3env11current_dir*
    .text.*_RNvNtCs*_3std3env4__var*
    .text.*_RNvNtCs*_3std3env7__var_os*
    .text.*_RNvNtCs*_3std3env7args_os*
    .text.*_RNvNtCs*_3std3env7vars_os*
    .text.*_RNvNtCs*_3std7process4exit*
    .text.*_RNvNtNtCs*_10std_detect6detect5cache21detect_and_initialize*
    .text.*_RNvNtNtCs*_3std3sys2fs8metadata*
    .text.*_RNvNtNtCs*_3std3sys4exit18unique_thread_exit*
    .text.*_RNvNtNtCs*_3std3sys4exit4exit*
    .text.*_RNvNtNtCs*_4core3str8converts9from_utf8*
    .text.*_RNvNtNtNtCs*_3std3sys2fs4unix9try_statx*
    .text.*_RNvNtNtNtCs*_4core9core_arch3x865xsave7__xgetbv*
    .text.*_RNvNtNtNtNtNtCs*_3std3sys3pal4unix14stack_overflow3imp12drop_handler*
    .text.*_RNvNvNtCs*_3std2fs4read5inner*
    .text.*_RNvNvNtNtNtNtCs*_3std3sys4args4unix3imp15ARGV_INIT_ARRAY12init_wrapper*
    .text.*_RNvXs1Y_NtCs*_3std4pathNtB6_9ComponentNtNtCs*_4core3cmp9PartialEq2eq*
    .text.*_RNvXs2_NtNtCs*_4core3str5lossyNtB5_10Utf8ChunksNtNtNtNtB9_4iter6traits8iterator8Iterator4next*
    .text.*_RNvXs2_NtNtCs*_4core5slice5asciiNtB5_11EscapeAsciiNtNtB9_3fmt7Display3fmt*
    .text.*_RNvXsZ_NtCs*_5alloc6stringNtB5_6StringNtNtCs*_4core3fmt5Write9write_str*
    .text.*_RNvXsj_NtCs*_3std4pathNtB5_10ComponentsNtNtNtNtCs*_4core4iter6traits12double_ended19DoubleEndedIterator9next_back*
    .text.*_ZN10ferry_make4make10invocation7Request5parse17h*
    .text.*_ZN10ferry_make4make4host12Surroundings13take_prefetch17h*
    .text.*_ZN10ferry_make4make4host12Surroundings17start_prefetching17h*
    .text.*_ZN10ferry_make4make4main17h*
    .text.*_ZN10ferry_make4make5flags5Flags5apply17h*
    .text.*_ZN10ferry_make4make5flags5Flags6export17h*
    .text.*_ZN10ferry_make4make5start17h*
    .text.*_ZN10ferry_make4make7answers40_$LT$impl$u20$ferry_make..make..Make$GT$9log_graph17h*
    .text.*_ZN10ferry_make4make7reading40_$LT$impl$u20$ferry_make..make..Make$GT$14read_makefiles17h*
    .text.*_ZN10ferry_make4make7reading40_$LT$impl$u20$ferry_make..make..Make$GT$4find17h*
    .text.*_ZN10ferry_make4make7reading5fetch17h*
    .text.*_ZN10ferry_make4make7startup11own_command17h*
    .text.*_ZN10ferry_make4make7startup13set_variables17h*
    .text.*_ZN10ferry_make4make7startup21enter_start_directory17h*
    .text.*_ZN10ferry_make4make7startup22enter_object_directory17h*
    .text.*_ZN10ferry_make4make7startup5level17h*
    .text.*_ZN10ferry_make4make9arguments15parse_makeflags17h*
    .text.*_ZN10ferry_make4make9arguments17take_long_options17h*
    .text.*_ZN10ferry_make4make9arguments5parse17h*
    .text.*_ZN10ferry_make4pool4open17h*
    .text.*_ZN10ferry_make5roles5ferry17h*
    .text.*_ZN10ferry_make5start25fill_standard_descriptors17h*
    .text.*_ZN10ferry_make5start3run17h*
    .text.*_ZN10ferry_make7options6config6Config7of_user17h*
    .text.*_ZN10ferry_make7records4open17h*
    .text.*_ZN10ferry_make8settings8Settings7resolve17h*
    .text.*_ZN11ferry_build11out_of_date5Dates7verdict17h*
    .text.*_ZN11ferry_build4meta4Mode5parse17h*
    .text.*_ZN11ferry_build4plan12suffix_rules10origins_by17h*
    .text.*_ZN11ferry_build4plan12suffix_rules5Rules3new17h*
    .text.*_ZN11ferry_build4plan12suffix_rules5Rules9suffix_of17h*
    .text.*_ZN11ferry_build4plan4Plan19expect_many_targets17h*
    .text.*_ZN11ferry_build4plan4Plan3new17h*
    .text.*_ZN11ferry_build4plan4Plan4need17h*
    .text.*_ZN11ferry_build4plan4Plan4path17h*
    .text.*_ZN11ferry_build4plan4Plan5drain17h*
    .text.*_ZN11ferry_build4plan4Plan6extend17h*
    .text.*_ZN11ferry_build4plan5draft41_$LT$impl$u20$ferry_build..plan..Plan$GT$16complete_sources17h*
    .text.*_ZN11ferry_build4plan5draft41_$LT$impl$u20$ferry_build..plan..Plan$GT$9plan_rule17h*
    .text.*_ZN11ferry_build4plan5infer41_$LT$impl$u20$ferry_build..plan..Plan$GT$10infer_file17h*
    .text.*_ZN11ferry_build4plan5infer41_$LT$impl$u20$ferry_build..plan..Plan$GT$6search17h*
    .text.*_ZN11ferry_build4plan7endings7Endings3new17h*
    .text.*_ZN11ferry_build5build3run17h*
    .text.*_ZN11ferry_build5build4mach43_$LT$impl$u20$ferry_build..build..Build$GT$15release_sharers17h*
    .text.*_ZN11ferry_build5build4mach43_$LT$impl$u20$ferry_build..build..Build$GT$17remove_check_outs17h*
    .text.*_ZN11ferry_build5build5Build3new17h*
    .text.*_ZN11ferry_build5build5goals43_$LT$impl$u20$ferry_build..build..Build$GT$12make_special17h*
    .text.*_ZN11ferry_build5build5goals43_$LT$impl$u20$ferry_build..build..Build$GT$12set_parallel17h*
    .text.*_ZN11ferry_build5build6launch11interpreter17h*
    .text.*_ZN11ferry_build5build7examine43_$LT$impl$u20$ferry_build..build..Build$GT$13settle_remade17h*
    .text.*_ZN11ferry_build5build7examine43_$LT$impl$u20$ferry_build..build..Build$GT$6settle17h*
    .text.*_ZN11ferry_build5build7examine43_$LT$impl$u20$ferry_build..build..Build$GT$7examine17h*
    .text.*_ZN11ferry_build5build7members43_$LT$impl$u20$ferry_build..build..Build$GT$24keep_stale_members_stale17h*
    .text.*_ZN11ferry_build5build8dispatch43_$LT$impl$u20$ferry_build..build..Build$GT$12run_jobs_for17h*
    .text.*_ZN11ferry_build5build8dispatch43_$LT$impl$u20$ferry_build..build..Build$GT$4make17h*
    .text.*_ZN11ferry_build5build9reporting43_$LT$impl$u20$ferry_build..build..Build$GT$5trace17h*
    .text.*_ZN11ferry_build5local6system12find_program17h*
    .text.*_ZN11ferry_build5local7signals7Signals5watch17h*
    .text.*_ZN11ferry_build5table14Table$LT$T$GT$12past_the_end17h*
    .text.*_ZN11ferry_build5table14Table$LT$T$GT$5cover17h*
    .text.*_ZN11ferry_build5times5Times3get17h*
    .text.*_ZN11ferry_build5times5Times7collect17h*
    .text.*_ZN11ferry_build5times8prefetch8Prefetch7request17h*
    .text.*_ZN11ferry_build7options7Options6debugs17h*
    .text.*_ZN11ferry_build8schedule9Scheduler10next_ready17h*
    .text.*_ZN11ferry_build8schedule9Scheduler6finish17h*
    .text.*_ZN11ferry_build8schedule9Scheduler7request17h*
    .text.*_ZN11ferry_build9resources9Resources15finish_timeline17h*
    .text.*_ZN11ferry_build9resources9Resources5close17h*
    .text.*_ZN12ferry_remote4line6client4Line4join17h*
    .text.*_ZN12ferry_remote4line6socket7connect17h*
    .text.*_ZN14ferry_makefile10huge_pages10read_large17h*
    .text.*_ZN14ferry_makefile4host4Host4read17h*
    .text.*_ZN14ferry_makefile4read10assignment10Assignment5parse17h*
    .text.*_ZN14ferry_makefile4read10dependency46_$LT$impl$u20$ferry_makefile..read..Reader$GT$10add_target17h*
    .text.*_ZN14ferry_makefile4read10dependency52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$11latest_rule17h*
    .text.*_ZN14ferry_makefile4read10dependency52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$11may_be_main17h*
    .text.*_ZN14ferry_makefile4read14declares_posix17h*
    .text.*_ZN14ferry_makefile4read52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$4read17h*
    .text.*_ZN14ferry_makefile4read5lines4Line6cooked17h*
    .text.*_ZN14ferry_makefile4read5lists11take_target17h*
    .text.*_ZN14ferry_makefile4read5lists13split_command17h*
    .text.*_ZN14ferry_makefile4read5lists52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$5paths17h*
    .text.*_ZN14ferry_makefile4read6Reader10read_whole17h*
    .text.*_ZN14ferry_makefile4read6Reader9each_line17h*
    .text.*_ZN14ferry_makefile4read6decode12from_unicode17h*
    .text.*_ZN14ferry_makefile4read6decode6decode17h*
    .text.*_ZN14ferry_makefile4read7foreign14is_gnu_special17h*
    .text.*_ZN14ferry_makefile4read7include46_$LT$impl$u20$ferry_makefile..read..Reader$GT$9read_file17h*
    .text.*_ZN14ferry_makefile4read7include52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$13find_makefile17h*
    .text.*_ZN14ferry_makefile4read7include52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$18publish_open_files17h*
    .text.*_ZN14ferry_makefile4read7include52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$20add_system_directory17h*
    .text.*_ZN14ferry_makefile4read7special10special_of17h*
    .text.*_ZN14ferry_makefile4text9join_path17h*
    .text.*_ZN14ferry_makefile5graph5Graph29share_attributes_with_cohorts17h*
    .text.*_ZN14ferry_makefile5graph5Graph3add17h*
    .text.*_ZN14ferry_makefile5graph5Graph4find17h*
    .text.*_ZN14ferry_makefile5graph5index9NameIndex6insert17h*
    .text.*_ZN14ferry_makefile5shell52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$9use_shell17h*
    .text.*_ZN14ferry_makefile5shell5Shell7at_path17h*
    .text.*_ZN14ferry_makefile5words15split_arguments17h*
    .text.*_ZN14ferry_makefile6expand10expression52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$9bracketed17h*
    .text.*_ZN14ferry_makefile6expand52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$11expand_into17h*
    .text.*_ZN14ferry_makefile6expand52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$6expand17h*
    .text.*_ZN14ferry_makefile6expand52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$8expanded17h*
    .text.*_ZN14ferry_makefile6expand7dynamic10is_dynamic17h*
    .text.*_ZN14ferry_makefile6expand7dynamic52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$7derived17h*
    .text.*_ZN14ferry_makefile6export52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$15set_environment17h*
    .text.*_ZN14ferry_makefile6locals9canonical17h*
    .text.*_ZN14ferry_makefile6search52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$12publish_path17h*
    .text.*_ZN14ferry_makefile6search52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$18search_directories17h*
    .text.*_ZN14ferry_makefile6search6Search4open17h*
    .text.*_ZN14ferry_makefile8makefile8Makefile14finish_reading17h*
    .text.*_ZN14ferry_makefile8makefile8Makefile3new17h*
    .text.*_ZN14ferry_makefile8makefile8Makefile5goals17h*
    .text.*_ZN14ferry_makefile8makefile8Makefile8new_node17h*
    .text.*_ZN14ferry_makefile8suffixes52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$10transforms17h*
    .text.*_ZN14ferry_makefile8suffixes8Suffixes12names_a_rule17h*
    .text.*_ZN14ferry_makefile9variables52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$10may_change17h*
    .text.*_ZN14ferry_makefile9variables52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$5store17h*
    .text.*_ZN14ferry_makefile9variables52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$6assign17h*
    .text.*_ZN14ferry_makefile9variables52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$6lookup17h*
    .text.*_ZN14ferry_makefile9variables52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$6remove17h*
    .text.*_ZN14ferry_makefile9variables52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$8computed17h*
    .text.*_ZN14ferry_makefile9variables52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$9append_in17h*
    .text.*_ZN14ferry_makefile9variables52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$9raw_value17h*
    .text.*_ZN14ferry_makefile9variables9Variables3get17h*
    .text.*_ZN14ferry_makefile9variables9Variables3map17h*
    .text.*_ZN14ferry_makefile9wildcards52_$LT$impl$u20$ferry_makefile..makefile..Makefile$GT$13is_unexpanded17h*
    .text.*_ZN4core3ptr43drop_in_place$LT$ferry_make..make..Make$GT$17h*
    .text.*_ZN4core3ptr46drop_in_place$LT$ferry_build..build..Build$GT$17h*
    .text.*_ZN4core3ptr50drop_in_place$LT$ferry_build..options..Options$GT$17h*
    .text.*_ZN4core3ptr51drop_in_place$LT$ferry_make..settings..Settings$GT$17h*
    .text.*_ZN4core3ptr54drop_in_place$LT$ferry_build..resources..Resources$GT$17h*
    .text.*_ZN4core3ptr80drop_in_place$LT$core..option..Option$LT$ferry_build..meta..scope..Scope$GT$$GT$17h*
    .text.*_ZN4core3ptr84drop_in_place$LT$core..option..Option$LT$ferry_build..build..launch..LaidOut$GT$$GT$17h*
    .text.*_ZN71_$LT$ferry_makefile..graph..Graph$u20$as$u20$core..default..Default$GT$7default17h*
    .text.*_ZN83_$LT$ferry_make..make..host..Surroundings$u20$as$u20$ferry_makefile..host..Host$GT$10node_added17h*
    .text.*_ZN83_$LT$ferry_make..make..host..Surroundings$u20$as$u20$ferry_makefile..host..Host$GT$4stat17h*
    .text.*_ZN93_$LT$ferry_makefile..read..lines..Lines$u20$as$u20$core..iter..traits..iterator..Iterator$GT$4next17h*
  )
  *ferry_[bm]*(
    .text.*_ZN100_$LT$core..iter..adapters..take..Take$LT$I$GT$$u20$as$u20$core..iter..traits..iterator..Iterator$GT$3nth17h*
    .text.*_ZN102_$LT$core..iter..adapters..map..Map$LT$I$C$F$GT$$u20$as$u20$core..iter..traits..iterator..Iterator$GT$4fold17h*
    .text.*_ZN103_$LT$alloc..vec..into_iter..IntoIter$LT$T$C$A$GT$$u20$as$u20$core..iter..traits..iterator..Iterator$GT$4fold17h*
    .text.*_ZN103_$LT$alloc..vec..into_iter..IntoIter$LT$T$C$A$GT$$u20$as$u20$core..iter..traits..iterator..Iterator$GT$8try_fold17h*
    .text.*_ZN104_$LT$core..iter..adapters..cloned..Cloned$LT$I$GT$$u20$as$u20$core..iter..traits..iterator..Iterator$GT$4fold17h*
    .text.*_ZN106_$LT$core..iter..adapters..GenericShunt$LT$I$C$R$GT$$u20$as$u20$core..iter..traits..iterator..Iterator$GT$4next17h*
    .text.*_ZN107_$LT$core..ops..range..RangeInclusive$LT$T$GT$$u20$as$u20$core..iter..range..RangeInclusiveIteratorImpl$GT$13spec_try_fold17h*
    .text.*_ZN111_$LT$alloc..vec..Vec$LT$T$GT$$u20$as$u20$alloc..vec..spec_from_iter_nested..SpecFromIterNested$LT$T$C$I$GT$$GT$9from_iter17h*
    .text.*_ZN114_$LT$core..iter..adapters..flatten..FlatMap$LT$I$C$U$C$F$GT$$u20$as$u20$core..iter..traits..iterator..Iterator$GT$4next17h*
    .text.*_ZN120_$LT$alloc..collections..btree..set..BTreeSet$LT$T$GT$$u20$as$u20$core..iter..traits..collect..FromIterator$LT$T$GT$$GT$9from_iter17h*
    .text.*_ZN136_$LT$alloc..collections..btree..map..BTreeMap$LT$K$C$V$GT$$u20$as$u20$core..iter..traits..collect..FromIterator$LT$$LP$K$C$V$RP$$GT$$GT$9from_iter17h*
    .text.*_ZN20signal_hook_registry23register_unchecked_impl17h*
    .text.*_ZN20signal_hook_registry9half_lock19WriteGuard$LT$T$GT$5store17h*
    .text.*_ZN3std2io19default_read_to_end16small_probe_read17h*
    .text.*_ZN3std2io19default_read_to_end17h*
    .text.*_ZN3std4sync4once4Once15call_once_force28_$u7b$$u7b$closure$u7d$$u7d$17h*
    .text.*_ZN3std4sync4once4Once9call_once28_$u7b$$u7b$closure$u7d$$u7d$17h*
    .text.*_ZN3std4sync9once_lock17OnceLock$LT$T$GT$10initialize17h*
    .text.*_ZN4bstr4utf88validate17h*
    .text.*_ZN4bstr5impls4bstr65_$LT$impl$u20$core..fmt..Display$u20$for$u20$bstr..bstr..BStr$GT$3fmt17h*
    .text.*_ZN4core5slice4sort6shared9smallsort25insertion_sort_shift_left17h*
    .text.*_ZN5alloc11collections5btree3map25BTreeMap$LT$K$C$V$C$A$GT$6insert17h*
    .text.*_ZN5alloc11collections5btree3map25IntoIter$LT$K$C$V$C$A$GT$10dying_next17h*
    .text.*_ZN5alloc11collections5btree4node210Handle$LT$alloc..collections..btree..node..NodeRef$LT$alloc..collections..btree..node..marker..Mut$C$K$C$V$C$alloc..collections..btree..node..marker..Leaf$GT$$C$alloc..collections..btree..node..marker..Edge$GT$16insert_recursing17h*
    .text.*_ZN5alloc11collections5btree6append178_$LT$impl$u20$alloc..collections..btree..node..NodeRef$LT$alloc..collections..btree..node..marker..Owned$C$K$C$V$C$alloc..collections..btree..node..marker..LeafOrInternal$GT$$GT$9bulk_push17h*
    .text.*_ZN5alloc11collections9vec_deque21VecDeque$LT$T$C$A$GT$4grow17h*
    .text.*_ZN5alloc11collections9vec_deque21VecDeque$LT$T$C$A$GT$6retain17h*
    .text.*_ZN5alloc2rc15Rc$LT$T$C$A$GT$9drop_slow17h*
    .text.*_ZN5alloc3vec16Vec$LT$T$C$A$GT$6retain17h*
    .text.*_ZN5alloc7raw_vec19RawVec$LT$T$C$A$GT$8grow_one17h*
    .text.*_ZN5alloc7raw_vec20RawVecInner$LT$A$GT$11finish_grow17h*
    .text.*_ZN5alloc7raw_vec20RawVecInner$LT$A$GT$14grow_amortized17h*
    .text.*_ZN5alloc7raw_vec20RawVecInner$LT$A$GT$15try_allocate_in17h*
    .text.*_ZN5alloc7raw_vec20RawVecInner$LT$A$GT$7reserve21do_reserve_and_handle17h*
    .text.*_ZN61_$LT$$u5b$V$u5d$$u20$as$u20$alloc..slice..Concat$LT$T$GT$$GT$6concat17h*
    .text.*_ZN62_$LT$T$u20$as$u20$alloc..vec..spec_from_elem..SpecFromElem$GT$9from_elem17h*
    .text.*_ZN63_$LT$$u5b$V$u5d$$u20$as$u20$alloc..slice..Join$LT$$RF$T$GT$$GT$4join17h*
    .text.*_ZN67_$LT$alloc..vec..Vec$LT$T$C$A$GT$$u20$as$u20$core..clone..Clone$GT$5clone17h*
    .text.*_ZN6memchr4arch6x86_644avx210packedpair6Finder14with_pair_impl17h*
    .text.*_ZN6memchr4arch6x86_644avx26memchr3One13find_raw_avx217h*
    .text.*_ZN6memchr4arch6x86_644avx26memchr3One14rfind_raw_avx217h*
    .text.*_ZN6memchr4arch6x86_644avx26memchr3One8find_raw17h*
    .text.*_ZN6memchr4arch6x86_644avx26memchr3One9rfind_raw17h*
    .text.*_ZN6memchr4arch6x86_644avx26memchr3Two8find_raw17h*
    .text.*_ZN6memchr4arch6x86_644avx26memchr5Three8find_raw17h*
    .text.*_ZN6memchr4arch6x86_646memchr10memchr_raw6detect17h*
    .text.*_ZN6memchr4arch6x86_646memchr10memchr_raw9find_avx217h*
    .text.*_ZN6memchr4arch6x86_646memchr11memchr2_raw6detect17h*
    .text.*_ZN6memchr4arch6x86_646memchr11memchr2_raw9find_avx217h*
    .text.*_ZN6memchr4arch6x86_646memchr11memchr3_raw6detect17h*
    .text.*_ZN6memchr4arch6x86_646memchr11memchr3_raw9find_avx217h*
    .text.*_ZN6memchr4arch6x86_646memchr11memrchr_raw6detect17h*
    .text.*_ZN6memchr4arch6x86_646memchr11memrchr_raw9find_avx217h*
    .text.*_ZN6memchr6memmem13FinderBuilder13build_reverse17h*
    .text.*_ZN6memchr6memmem13FinderBuilder25build_forward_with_ranker17h*
    .text.*_ZN6memchr6memmem8searcher22searcher_kind_one_byte17h*
    .text.*_ZN79_$LT$hashbrown..raw..RawTable$LT$T$C$A$GT$$u20$as$u20$core..ops..drop..Drop$GT$4drop17h*
    .text.*_ZN82_$LT$hashbrown..raw..RawIntoIter$LT$T$C$A$GT$$u20$as$u20$core..ops..drop..Drop$GT$4drop17h*
    .text.*_ZN86_$LT$memchr..memmem..FindRevIter$u20$as$u20$core..iter..traits..iterator..Iterator$GT$4next17h*
    .text.*_ZN8foldhash15hash_bytes_long17h*
    .text.*_ZN8foldhash4seed10SharedSeed8from_u6417h*
    .text.*_ZN8foldhash4seed6global10GlobalSeed9init_slow17h*
    .text.*_ZN8foldhash4seed6global20generate_global_seed17h*
    .text.*_ZN98_$LT$alloc..vec..Vec$LT$T$GT$$u20$as$u20$alloc..vec..spec_from_iter..SpecFromIter$LT$T$C$I$GT$$GT$9from_iter17h*
    .text.*_ZN99_$LT$alloc..collections..btree..map..BTreeMap$LT$K$C$V$C$A$GT$$u20$as$u20$core..ops..drop..Drop$GT$4drop17h*
    .text.*_ZN99_$LT$alloc..collections..btree..map..IntoIter$LT$K$C$V$C$A$GT$$u20$as$u20$core..ops..drop..Drop$GT$4drop17h*
    .text.*_ZN9hashbrown3map28HashMap$LT$K$C$V$C$S$C$A$GT$12contains_key17h*
    .text.*_ZN9hashbrown3map28HashMap$LT$K$C$V$C$S$C$A$GT$6insert17h*
    .text.*_ZN9hashbrown3map28HashMap$LT$K$C$V$C$S$C$A$GT$6remove17h*
    .text.*_ZN9hashbrown3map28HashMap$LT$K$C$V$C$S$C$A$GT$7get_mut17h*
    .text.*_ZN9hashbrown3raw21RawTable$LT$T$C$A$GT$12remove_entry17h*
    .text.*_ZN9hashbrown3raw21RawTable$LT$T$C$A$GT$14reserve_rehash17h*
  )
  *libc.a:_exit.o(.text .text.*)
  *libc.a:brk.o(.text .text.*)
  *libc.a:bsd-_setjmp.o(.text .text.*)
  *libc.a:clock_gettime.o(.text .text.*)
  *libc.a:close.o(.text .text.*)
  *libc.a:connect.o(.text .text.*)
  *libc.a:ctype-info.o(.text .text.*)
  *libc.a:cxa_atexit.o(.text .text.*)
  *libc.a:dl-debug.o(.text .text.*)
  *libc.a:dl-early_allocate.o(.text .text.*)
  *libc.a:dl-find_object.o(.text .text.*)
  *libc.a:dl-load.o(.text .text.*)
  *libc.a:dl-origin.o(.text .text.*)
  *libc.a:dl-reloc-static-pie.o(.text .text.*)
  *libc.a:dl-reloc.o(.text .text.*)
  *libc.a:dl-support.o(.text .text.*)
  *libc.a:dl-tls.o(.text .text.*)
  *libc.a:dl-tls_init_tp.o(.text .text.*)
  *libc.a:dl-tunables.o(.text .text.*)
  *libc.a:elision-conf.o(.text .text.*)
  *libc.a:errno-loc.o(.text .text.*)
  *libc.a:exit.o(.text .text.*)
  *libc.a:fcntl64.o(.text .text.*)
  *libc.a:fcntl_nocancel.o(.text .text.*)
  *libc.a:genops.o(.text .text.*)
  *libc.a:getcwd.o(.text .text.*)
  *libc.a:getenv.o(.text .text.*)
  *libc.a:getpid.o(.text .text.*)
  *libc.a:getppid.o(.text .text.*)
  *libc.a:getrandom.o(.text .text.*)
  *libc.a:getrlimit64.o(.text .text.*)
  *libc.a:init-first.o(.text .text.*)
  *libc.a:init-misc.o(.text .text.*)
  *libc.a:libc-cleanup.o(.text .text.*)
  *libc.a:libc-start.o(.text .text.*)
  *libc.a:libc-tls.o(.text .text.*)
  *libc.a:libc_early_init.o(.text .text.*)
  *libc.a:libc_sigaction.o(.text .text.*)
  *libc.a:malloc.o(.text .text.*)
  *libc.a:memchr.o(.text .text.*)
  *libc.a:memcmp-avx2-movbe.o(.text .text.*)
  *libc.a:memcmp.o(.text .text.*)
  *libc.a:memcpy.o(.text .text.*)
  *libc.a:memmove-avx-unaligned-erms.o(.text .text.*)
  *libc.a:memmove.o(.text .text.*)
  *libc.a:mempcpy.o(.text .text.*)
  *libc.a:memset-avx2-unaligned-erms.o(.text .text.*)
  *libc.a:memset.o(.text .text.*)
  *libc.a:mprotect.o(.text .text.*)
  *libc.a:open64.o(.text .text.*)
  *libc.a:pipe2.o(.text .text.*)
  *libc.a:pthread_mutex_conf.o(.text .text.*)
  *libc.a:pthread_mutex_lock.o(.text .text.*)
  *libc.a:pthread_mutex_unlock.o(.text .text.*)
  *libc.a:pthread_sigmask.o(.text .text.*)
  *libc.a:rawmemchr.o(.text .text.*)
  *libc.a:read.o(.text .text.*)
  *libc.a:recv.o(.text .text.*)
  *libc.a:sbrk.o(.text .text.*)
  *libc.a:send.o(.text .text.*)
  *libc.a:setjmp.o(.text .text.*)
  *libc.a:sigaction.o(.text .text.*)
  *libc.a:sigaddset.o(.text .text.*)
  *libc.a:sigempty.o(.text .text.*)
  *libc.a:sigjmp.o(.text .text.*)
  *libc.a:signal.o(.text .text.*)
  *libc.a:socket.o(.text .text.*)
  *libc.a:stpcpy.o(.text .text.*)
  *libc.a:strcasecmp.o(.text .text.*)
  *libc.a:strcasecmp_l.o(.text .text.*)
  *libc.a:strchr-avx2.o(.text .text.*)
  *libc.a:strchr.o(.text .text.*)
  *libc.a:strchrnul.o(.text .text.*)
  *libc.a:strcmp.o(.text .text.*)
  *libc.a:strcpy.o(.text .text.*)
  *libc.a:strcspn-sse4.o(.text .text.*)
  *libc.a:strcspn.o(.text .text.*)
  *libc.a:strdup.o(.text .text.*)
  *libc.a:strlen-avx2.o(.text .text.*)
  *libc.a:strlen.o(.text .text.*)
  *libc.a:strncase.o(.text .text.*)
  *libc.a:strncase_l.o(.text .text.*)
  *libc.a:strncmp-avx2.o(.text .text.*)
  *libc.a:strncmp.o(.text .text.*)
  *libc.a:strncpy.o(.text .text.*)
  *libc.a:strnlen.o(.text .text.*)
  *libc.a:strpbrk.o(.text .text.*)
  *libc.a:strrchr-avx2.o(.text .text.*)
  *libc.a:strrchr.o(.text .text.*)
  *libc.a:strsep.o(.text .text.*)
  *libc.a:strspn.o(.text .text.*)
  *libc.a:strstr.o(.text .text.*)
  *libc.a:syscall.o(.text .text.*)
  *libc.a:wcschr.o(.text .text.*)
  *libc.a:wcslen.o(.text .text.*)
  *libc.a:wcsnlen.o(.text .text.*)
  *libc.a:wmemchr.o(.text .text.*)
  *libc.a:wmemset.o(.text .text.*)
  *(
    .text.*_RNvMs16_NtCs*_3std4pathNtB6_4Path7is_file*
    .text.*_RNvMs3_NtNtCs*_4core3ffi5c_strNtB5_4CStr19from_bytes_with_nul*
    .text.*_RNvMsa_NtCs*_4core3fmtNtB5_9Formatter12pad_integral*
    .text.*_RNvMsa_NtCs*_4core3fmtNtB5_9Formatter3pad*
    .text.*_RNvNtCs*_4core3fmt5write*
    .text.*_RNvNvMsa_NtCs*_4core3fmtNtB7_9Formatter12pad_integral12write_prefix*
    .text.*_RNvNvNtCs*_5alloc3fmt6format12format_inner*
    .text.*_RNvXs8_NtNtNtCs*_4core3fmt3num3impmNtB9_7Display3fmt*
    .text.*_RNvXs_NtNtCs*_4core3str7patternNtB4_12CharSearcherNtB4_8Searcher10next_match*
    .text.*_RNvXsi_NtCs*_3std4pathNtB5_10ComponentsNtNtNtNtCs*_4core4iter6traits8iterator8Iterator4next*
    .text.*_ZN10ferry_make3ctl4main17h*
    .text.*_ZN10ferry_make3ctl5tools15serve_if_client17h*
    .text.*_ZN10ferry_make3ctl5tools4join17h*
    .text.*_ZN10ferry_make3ctl5tools9as_client17h*
    .text.*_ZN10ferry_make7process11environment17h*
    .text.*_ZN117_$LT$$LP$std..ffi..os_str..OsString$C$std..ffi..os_str..OsString$RP$$u20$as$u20$ferry_remote..line..message..Wire$GT$3put17h*
    .text.*_ZN11ferry_build11other_tools13watch_signals17h*
    .text.*_ZN11ferry_build11other_tools3job7run_job17h*
    .text.*_ZN11ferry_build11other_tools7command11current_dir17h*
    .text.*_ZN11ferry_build11other_tools7command6within17h*
    .text.*_ZN11ferry_build11other_tools7command8describe17h*
    .text.*_ZN11ferry_build11other_tools8gnu_make17without_job_words17h*
    .text.*_ZN11ferry_build11other_tools8gnu_make4hook6remove17h*
    .text.*_ZN11ferry_build11other_tools8gnu_make6recipe13has_jobserver28_$u7b$$u7b$closure$u7d$$u7d$17h*
    .text.*_ZN11ferry_build11other_tools8gnu_make6recipe13without_shell17h*
    .text.*_ZN11ferry_build11other_tools8gnu_make6recipe17is_shell_function17h*
    .text.*_ZN11ferry_build11other_tools8gnu_make6recipe17looks_like_a_file17h*
    .text.*_ZN11ferry_build11other_tools8gnu_make6recipe8why_home17h*
    .text.*_ZN11ferry_build11other_tools8variable17h*
    .text.*_ZN11ferry_build5local6system13current_umask17h*
    .text.*_ZN11ferry_build5local8children8Children4wait17h*
    .text.*_ZN11ferry_build7records11seconds_now17h*
    .text.*_ZN11ferry_build9resources9Resources6record17h*
    .text.*_ZN12ferry_remote4line6client4Line13expect_answer17h*
    .text.*_ZN12ferry_remote4line6client4Line4send17h*
    .text.*_ZN12ferry_remote4line7message7unframe17h*
    .text.*_ZN4core3ptr49drop_in_place$LT$ferry_build..executor..Event$GT$17h*
    .text.*_ZN4core3ptr53drop_in_place$LT$ferry_remote..line..client..Line$GT$17h*
    .text.*_ZN75_$LT$alloc..string..String$u20$as$u20$ferry_remote..line..message..Wire$GT$4take17h*
    .text.*_ZN78_$LT$alloc..vec..Vec$LT$T$GT$$u20$as$u20$ferry_remote..line..message..Wire$GT$3put17h*
    .text.*_ZN80_$LT$ferry_build..executor..Job$u20$as$u20$ferry_remote..line..message..Wire$GT$3put17h*
    .text.*_ZN80_$LT$ferry_build..executor..Ran$u20$as$u20$ferry_remote..line..message..Wire$GT$4take17h*
    .text.*_ZN82_$LT$ferry_build..executor..Event$u20$as$u20$ferry_remote..line..message..Wire$GT$4take17h*
    .text.*_ZN83_$LT$ferry_build..executor..Layout$u20$as$u20$ferry_remote..line..message..Wire$GT$3put17h*
    .text.*_ZN83_$LT$ferry_build..executor..Travel$u20$as$u20$ferry_remote..line..message..Wire$GT$4take17h*
    .text.*_ZN84_$LT$ferry_remote..line..client..Line$u20$as$u20$ferry_build..executor..Executor$GT$11take_events17h*
    .text.*_ZN84_$LT$ferry_remote..line..client..Line$u20$as$u20$ferry_build..executor..Executor$GT$6submit17h*
    .text.*_ZN84_$LT$ferry_remote..line..client..Line$u20$as$u20$ferry_build..executor..Executor$GT$7wake_fd17h*
    .text.*_ZN84_$LT$ferry_remote..line..client..Line$u20$as$u20$ferry_build..executor..Executor$GT$8announce17h*
    .text.*_ZN89_$LT$ferry_remote..line..message..ToMake$u20$as$u20$ferry_remote..line..message..Wire$GT$3put17h*
    .text.*_ZN89_$LT$ferry_remote..line..message..ToPool$u20$as$u20$ferry_remote..line..message..Wire$GT$3put17h*
  )
  *ferry_[bm]*(
    .text.*_ZN100_$LT$core..iter..adapters..take..Take$LT$I$GT$$u20$as$u20$core..iter..traits..iterator..Iterator$GT$3nth17h*
    .text.*_ZN102_$LT$core..iter..adapters..map..Map$LT$I$C$F$GT$$u20$as$u20$core..iter..traits..iterator..Iterator$GT$4fold17h*
    .text.*_ZN102_$LT$core..iter..adapters..map..Map$LT$I$C$F$GT$$u20$as$u20$core..iter..traits..iterator..Iterator$GT$9size_hint17h*
    .text.*_ZN103_$LT$alloc..vec..into_iter..IntoIter$LT$T$C$A$GT$$u20$as$u20$core..iter..traits..iterator..Iterator$GT$4fold17h*
    .text.*_ZN111_$LT$alloc..vec..Vec$LT$T$GT$$u20$as$u20$alloc..vec..spec_from_iter_nested..SpecFromIterNested$LT$T$C$I$GT$$GT$9from_iter17h*
    .text.*_ZN114_$LT$core..iter..adapters..flatten..FlatMap$LT$I$C$U$C$F$GT$$u20$as$u20$core..iter..traits..iterator..Iterator$GT$4next17h*
    .text.*_ZN44_$LT$$RF$T$u20$as$u20$core..fmt..Display$GT$3fmt17h*
    .text.*_ZN4bstr9ext_slice9ByteSlice14split_once_str17h*
    .text.*_ZN4bstr9ext_slice9ByteSlice7replace17h*
    .text.*_ZN4core3ops8function5impls79_$LT$impl$u20$core..ops..function..FnMut$LT$A$GT$$u20$for$u20$$RF$mut$u20$F$GT$8call_mut17h*
    .text.*_ZN4core3str21_$LT$impl$u20$str$GT$12trim_matches17h*
    .text.*_ZN4core5array40_$LT$impl$u20$$u5b$T$u3b$$u20$N$u5d$$GT$7try_map17h*
    .text.*_ZN5alloc11collections5btree3map25BTreeMap$LT$K$C$V$C$A$GT$6insert17h*
    .text.*_ZN5alloc11collections5btree3map25BTreeMap$LT$K$C$V$C$A$GT$6remove17h*
    .text.*_ZN5alloc11collections5btree3map25IntoIter$LT$K$C$V$C$A$GT$10dying_next17h*
    .text.*_ZN5alloc11collections5btree4node210Handle$LT$alloc..collections..btree..node..NodeRef$LT$alloc..collections..btree..node..marker..Mut$C$K$C$V$C$alloc..collections..btree..node..marker..Leaf$GT$$C$alloc..collections..btree..node..marker..Edge$GT$16insert_recursing17h*
    .text.*_ZN5alloc11collections5btree4node29BalancingContext$LT$K$C$V$GT$15bulk_steal_left17h*
    .text.*_ZN5alloc11collections5btree4node29BalancingContext$LT$K$C$V$GT$25merge_tracking_child_edge17h*
    .text.*_ZN5alloc11collections5btree6remove259_$LT$impl$u20$alloc..collections..btree..node..Handle$LT$alloc..collections..btree..node..NodeRef$LT$alloc..collections..btree..node..marker..Mut$C$K$C$V$C$alloc..collections..btree..node..marker..Leaf$GT$$C$alloc..collections..btree..node..marker..KV$GT$$GT$14remove_leaf_kv17h*
    .text.*_ZN5alloc11collections5btree6remove269_$LT$impl$u20$alloc..collections..btree..node..Handle$LT$alloc..collections..btree..node..NodeRef$LT$alloc..collections..btree..node..marker..Mut$C$K$C$V$C$alloc..collections..btree..node..marker..LeafOrInternal$GT$$C$alloc..collections..btree..node..marker..KV$GT$$GT$18remove_kv_tracking17h*
    .text.*_ZN5alloc3vec16Vec$LT$T$C$A$GT$6retain17h*
    .text.*_ZN5alloc3vec16Vec$LT$T$C$A$GT$8dedup_by17h*
    .text.*_ZN5alloc7raw_vec19RawVec$LT$T$C$A$GT$8grow_one17h*
    .text.*_ZN5alloc7raw_vec20RawVecInner$LT$A$GT$11finish_grow17h*
    .text.*_ZN5alloc7raw_vec20RawVecInner$LT$A$GT$7reserve21do_reserve_and_handle17h*
    .text.*_ZN67_$LT$alloc..vec..Vec$LT$T$C$A$GT$$u20$as$u20$core..clone..Clone$GT$5clone17h*
    .text.*_ZN6memchr4arch6x86_644avx210packedpair6Finder9find_impl17h*
    .text.*_ZN6memchr6memmem13FinderBuilder25build_forward_with_ranker17h*
    .text.*_ZN6memchr6memmem8searcher18searcher_kind_avx217h*
    .text.*_ZN70_$LT$alloc..vec..Vec$LT$T$C$A$GT$$u20$as$u20$core..ops..drop..Drop$GT$4drop17h*
    .text.*_ZN86_$LT$alloc..vec..into_iter..IntoIter$LT$T$C$A$GT$$u20$as$u20$core..ops..drop..Drop$GT$4drop17h*
    .text.*_ZN89_$LT$std..path..PathBuf$u20$as$u20$core..iter..traits..collect..FromIterator$LT$P$GT$$GT$9from_iter17h*
    .text.*_ZN96_$LT$alloc..collections..btree..map..BTreeMap$LT$K$C$V$C$A$GT$$u20$as$u20$core..clone..Clone$GT$5clone13clone_subtree17h*
    .text.*_ZN99_$LT$alloc..collections..btree..map..BTreeMap$LT$K$C$V$C$A$GT$$u20$as$u20$core..ops..drop..Drop$GT$4drop17h*
  )
} } INSERT BEFORE .text;
